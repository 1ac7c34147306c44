"""The points layers on which seeds and objects are clicked, kept equal to the session's seeds in both directions."""

from collections.abc import Callable, Iterator

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtGui import QGuiApplication

from napari_faith.gui import compat
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers import seed_style as style
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.managed_layer import ManagedLayer
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import EditEvent, MouseEvent, PointsLayer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.scan import Point
from napari_faith.gui.state.work import counted
from napari_faith.inputs.points import KINDS
from napari_faith.project.project import CLICKS, Seeds

# Each edit is announced twice, before and after.
FINISHED_EDITS = ("added", "removed", "changed")
_ZOOM_MS = 60
_NO_DEPTH = "A click in 3D view has no depth. Place it on a slice: a click on the mask takes you there."
#: Nearer seeds teach the same thing, and only slow the training.
_LEAST_SPACING = 4


class SeedLayers(QObject):
    changed = Signal()

    def __init__(
        self, parent: QObject, viewer: Viewer, chooser: ScanChooser, session: Session, notices: Notices
    ) -> None:
        super().__init__(parent)
        self.layers: dict[str, ManagedLayer[PointsLayer]] = {kind: ManagedLayer(viewer) for kind in CLICKS}
        self._viewer, self._chooser, self._session, self._notices = viewer, chooser, session, notices
        self._connected: dict[str, PointsLayer] = {}
        self._to_add: list[str] = []
        self._writing = self._just_clicked = False
        self._material: object = None
        self._strokes = _Strokes(viewer, chooser, session, self.catch_up)
        # napari goes on using a point's index after it has announced the point, so we rewrite layers later.
        self._soon = Deferred(self, self._write)
        session.changed.connect(self._on_session)
        self._events = [viewer.layers.selection.events.active, viewer.dims.events.ndisplay]
        for event in self._events:
            event.connect(self._on_tool)
        compat.camera(viewer).events.zoom.connect(self._on_zoom)

    @property
    def busy(self) -> bool:
        return bool(self._soon.isActive())

    @property
    def armed(self) -> str | None:
        """The kind of seed that a click on the canvas would place."""
        active = self._viewer.layers.selection.active
        return next((kind for kind, layer in self._connected.items() if layer is active and layer.mode == "add"), None)

    def adopt(self) -> Seeds:
        """Take over the seed layers that came with a sample or from earlier work, and return their seeds."""
        found: dict[str, tuple[Point, ...]] = {}
        layers: list[PointsLayer] = [layer for layer in self._viewer.layers if isinstance(layer, Points)]
        for layer in layers:
            kind = self._adoptable_as(layer)
            if kind and kind not in found:
                found[kind] = self._read(layer)
                self._connect(kind, layer)
        return Seeds(**found)

    def attach(self) -> None:
        """Give the chosen scan its two layers."""
        placement = self._chooser.placement
        for kind, own in self.layers.items():
            # napari would slice a layer by its old unit until the next move.
            if own.layer is None or placement is None or tuple(own.layer.units) != placement.values["units"]:
                self._disconnect(kind)
                own.remove()
        self._to_add = [] if placement is None else list(KINDS)
        self._write()

    def notice_deletions(self) -> None:
        """Remove the seeds whose layer was deleted, or they would steer the result unseen."""
        for kind in [kind for kind in self._connected if self.layers[kind].layer is None]:
            self._disconnect(kind)
            if lost := len(self._session.seeds.of(kind)):
                self._session.lose_seeds(kind)
                text = f"{counted(lost, kind + (' seed' if kind in KINDS else ' click'))} went with the layer."
                self._notices.post("seeds", text, ("Undo", self._session.undo))

    def arm(self, kind: str) -> None:
        """Make clicks place seeds of this kind, or stop doing so if they already do."""
        if (placement := self._chooser.placement) is not None:
            if self.armed == kind:
                self._connected[kind].mode = "pan_zoom"
            elif self._viewer.dims.ndisplay == 3:
                self._notices.post("seeds", _NO_DEPTH, error=True)
            else:
                layer = self._layer(kind, placement)
                if not layer.visible:
                    layer.visible = True
                self._viewer.layers.selection.active = layer
                layer.mode = "add"
        self.changed.emit()

    def select(self, kind: str, point: Point) -> None:
        if (placement := self._chooser.placement) is not None:
            self._write()
            layer, armed = self._layer(kind, placement), self.armed
            self._viewer.layers.selection.active = layer
            if armed:
                layer.mode = "add"
            layer.selected_data = {self._session.seeds.of(kind).index(point)}

    def catch_up(self) -> None:
        self._soon.start(0)

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._on_tool)
        compat.camera(self._viewer).events.zoom.disconnect(self._on_zoom)
        for kind in CLICKS:
            self._disconnect(kind)

    def _adoptable_as(self, layer: PointsLayer) -> str | None:
        scan = self._chooser.scan
        if scan is None or layer.ndim != len(scan.layer_shape):
            return None
        by_name = {name: kind for kind, name in style.NAMES.items()}
        kind: str | None = layer.metadata.get(style.KIND_TAG) or by_name.get(layer.name)
        if kind not in CLICKS:
            return None
        owner = layer.metadata.get(style.SCAN_TAG)
        free = owner is None or (owner == str(self._chooser.image_id) and self.layers[kind].layer is None)
        return kind if free and all(map(scan.holds, self._read(layer))) else None

    def _layer(self, kind: str, placement: Placement) -> PointsLayer:
        if (layer := self.layers[kind].layer) is None:
            layer = Points(ndim=placement.ndim, **style.seed_layer_options(kind), **placement.options())
            self._connect(kind, layer)
        return layer

    def _connect(self, kind: str, layer: PointsLayer) -> None:
        self._disconnect(kind)
        self.layers[kind].add(layer)
        layer.metadata.update({style.KIND_TAG: kind, style.SCAN_TAG: str(self._chooser.image_id)})
        layer.events.data.connect(self._on_data)
        layer.events.mode.connect(self._on_tool)
        layer.mouse_drag_callbacks.append(self._strokes.on_drag)
        self._connected[kind] = layer
        self._claim_drags()
        self.catch_up()

    def _disconnect(self, kind: str) -> None:
        if kind in self._connected:
            layer = self._connected.pop(kind)
            layer.events.data.disconnect(self._on_data)
            layer.events.mode.disconnect(self._on_tool)
            layer.mouse_drag_callbacks.remove(self._strokes.on_drag)
            layer.mouse_pan |= layer.mode == "add"

    def _read(self, layer: PointsLayer) -> tuple[Point, ...]:
        assert self._chooser.placement is not None
        points = self._chooser.placement.to_data(Placement.of(layer).to_world(layer.data))
        return tuple(map(tuple, np.round(np.nan_to_num(points, nan=-1)).astype(int).tolist()))

    def _on_data(self, event: EditEvent) -> None:
        scan, placement = self._chooser.scan, self._chooser.placement
        if self._writing or str(event.action) not in FINISHED_EDITS or scan is None or placement is None:
            return
        layer = event.source
        kind = layer.metadata[style.KIND_TAG]
        points = self._read(layer)
        self.catch_up()
        if self._strokes.was_no_click:
            return
        if layer.mode == "add" and str(event.action) == "added" and tuple(event.data_indices) == (-1,):
            if self._viewer.dims.ndisplay == 3 and not scan.flat:
                self._notices.post("seeds", _NO_DEPTH, error=True)
                return
            # Left to `_write`, a second click could come first and read this one as napari placed it.
            layer.data[-1] = np.round(placement.drawn_at(self._viewer, layer.data_to_world(layer.data[-1])))
            points, self._just_clicked = self._read(layer), True
        inside = tuple(filter(scan.holds, points))
        moved_out = str(event.action) == "changed" and len(points) == len(self._session.seeds.of(kind))
        if inside == points or not moved_out:
            self._session.set_seeds(self._session.seeds.replaced(kind, inside))
        if inside != points:
            self._notices.post("seeds", "That is outside the scan. Seeds must lie on it.", error=True)

    def _on_tool(self, _: object) -> None:
        if self._viewer.dims.ndisplay == 3 and (kind := self.armed):
            self._connected[kind].mode = "pan_zoom"
        elif (notice := self._notices.current.get("seeds")) and notice.text == _NO_DEPTH:
            self._notices.clear("seeds")
        self._claim_drags()
        self.changed.emit()

    def _claim_drags(self) -> None:
        """Keep napari from panning when a layer that is taking points is dragged on."""
        for layer in self._connected.values():
            if layer.mode == "add":
                layer.mouse_pan = False

    def _on_session(self) -> None:
        """Rewrite the layers, at once for another material: a click is read from its whole layer, old seeds and all."""
        is_another, self._material = self._material is not self._session.material.key, self._session.material.key
        if is_another and self._session.overview:
            self._write()
        self.catch_up()

    def _on_zoom(self, _: object) -> None:
        self._soon.start(_ZOOM_MS)

    def _write(self) -> None:
        placement = self._chooser.placement
        if placement is None or self._chooser.busy or self._chooser.image not in self._viewer.layers:
            return
        unmet, size = self._session.unmet, placement.point_size(self._viewer, style.PIXELS)
        if self._to_add and self._session.overview:  # one at a time, since napari is slow to add a layer
            self._layer(self._to_add.pop(), placement)
            self.catch_up()
        self._writing = True
        try:
            for kind in CLICKS:
                points = self._session.seeds.of(kind) + (self._strokes.points if kind == self._strokes.kind else ())
                if self.layers[kind].layer is None and (kind in self._connected or not points):
                    continue
                layer = self._layer(kind, placement)
                if layer.mode == "select" and layer.selected_data and _dragging():
                    self._soon.start(50)
                    continue
                layer.metadata[style.SCAN_TAG] = str(self._chooser.image_id)
                slices = self._viewer.dims.point
                placement.put(layer)
                if self._viewer.dims.point != slices:  # between its new scale and its new unit, napari's sliders jump
                    self._viewer.dims.point = slices
                differs = self._read(layer) != points
                # napari selects a new point, and the highlight hides its colour.
                if layer.selected_data and (differs or self._just_clicked):
                    layer.selected_data = set()
                if differs:
                    layer.data = np.array(points, float).reshape(-1, placement.ndim)
                _mark_unmet(layer, kind, [kind in KINDS and point in unmet for point in points])
                # napari's least size on the canvas would also show the dot that it hides on an empty slice.
                if points and not np.allclose(layer.size, size):
                    layer.size = size
                if layer.current_size != size:
                    layer.current_size = size
        finally:
            self._writing = self._just_clicked = self._strokes.was_no_click = False


def _mark_unmet(layer: PointsLayer, kind: str, unmet: list[bool]) -> None:
    symbols = [style.UNMET_SYMBOL if flag else style.SYMBOLS[kind] for flag in unmet]
    if symbols != list(map(str, layer.symbol)):
        layer.face_color = [style.UNMET_FILL if flag else style.OPEN_FILL for flag in unmet]
        layer.symbol = symbols


def _dragging() -> bool:
    return bool(QGuiApplication.mouseButtons() != Qt.MouseButton.NoButton)


class _Strokes:
    """The handler of drags while seeds are placed: the left button lays them along the path, and any other pans.

    `points` are the stroke under way, of that `kind`. `changed` is called whenever there are more, and after any drag.
    """

    def __init__(self, viewer: Viewer, chooser: ScanChooser, session: Session, changed: Callable[[], None]) -> None:
        self.kind = ""
        #: napari adds a point whenever any button is let go where it was pressed.
        self.was_no_click = False
        self.points: tuple[Point, ...] = ()
        self._viewer, self._chooser, self._session, self._changed = viewer, chooser, session, changed

    def on_drag(self, layer: PointsLayer, event: MouseEvent) -> Iterator[None]:
        if layer.mode != "add" or self._viewer.dims.ndisplay != 2:
            return
        is_left = event.button == viewport.LEFT_BUTTON
        lays_seeds = is_left and layer.metadata[style.KIND_TAG] in KINDS
        pressed, has_moved = np.array(event.pos), False
        for _ in self._stroke(layer, event) if lays_seeds else viewport.panning(self._viewer, event):
            yield
            has_moved |= bool(np.linalg.norm(event.pos - pressed) >= viewport.CLICK_PIXELS)
        self.was_no_click = has_moved or not is_left
        self._changed()

    def _stroke(self, layer: PointsLayer, event: MouseEvent) -> Iterator[None]:
        scan, placement = self._chooser.scan, self._chooser.placement
        if scan is None or placement is None:
            return
        # Markers that overlapped would hide what they mark.
        spacing = max(_LEAST_SPACING, style.PIXELS / placement.pixels_per_voxel(self._viewer))
        pressed, path = np.array(event.pos), [placement.drawn_at(self._viewer, event.position)]
        is_stroke, is_over = False, False
        try:
            while not is_over:
                yield
                is_over = event.type != "mouse_move"
                is_stroke |= bool(np.linalg.norm(event.pos - pressed) >= viewport.CLICK_PIXELS)
                here = placement.drawn_at(self._viewer, event.position)
                while (distance := np.linalg.norm(here - path[-1])) >= spacing:
                    path.append(path[-1] + (here - path[-1]) * spacing / distance)
                voxels = tuple(dict.fromkeys(filter(scan.holds, map(tuple, np.round(path).astype(int).tolist()))))
                if is_stroke and voxels != self.points:
                    self.kind, self.points = layer.metadata[style.KIND_TAG], voxels
                    self._changed()
            if self.points and (axis := viewport.sliced_axis(self._viewer, placement)) is not None:
                self._session.add_stroke(self.kind, self.points, axis)
        finally:
            self.kind, self.points = "", ()
