"""Dragging with a tool in hand: the left button lays seeds along the path, and anything else pans."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_faith.gui import compat
from napari_faith.gui.layers import seed_style as style
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import MouseEvent, PointsLayer, Viewer
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import KINDS

#: Nearer seeds teach the same thing, and only slow the training.
_LEAST_SPACING = 4


class Strokes:
    """The handler of drags while seeds are placed: the left button lays them along the path, and any other pans.

    `changed` is called whenever there are more, and after any drag.
    `ended` gets the kind, the points and the sliced axis of the scan.
    """

    def __init__(
        self,
        viewer: Viewer,
        chooser: ScanChooser,
        changed: Callable[[], None],
        ended: Callable[[str, tuple[Point, ...], int], None],
    ) -> None:
        self.kind = ""
        #: napari adds a point whenever any button is let go where it was pressed.
        self.was_no_click = False
        self.points: tuple[Point, ...] = ()
        self._viewer, self._chooser, self._changed, self._ended = viewer, chooser, changed, ended

    def on_drag(self, layer: PointsLayer, event: MouseEvent) -> Iterator[None]:
        if layer.mode != "add" or self._viewer.dims.ndisplay != 2:
            return
        is_left = event.button == viewport.LEFT_BUTTON
        lays_seeds = is_left and layer.metadata[style.KIND_TAG] in KINDS
        pressed, has_moved = np.array(event.pos), False
        for _ in self._stroke(layer, event) if lays_seeds else self._pan(event):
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
                self._ended(self.kind, self.points, axis)
        finally:
            self.kind, self.points = "", ()

    def _pan(self, event: MouseEvent) -> Iterator[None]:
        camera = compat.camera(self._viewer)
        pressed, centre = np.array(event.pos), np.array(camera.center)
        yield
        while event.type == "mouse_move":
            across, down = (event.pos - pressed) / camera.zoom
            signs = [1 if str(way) in ("down", "right") else -1 for way in camera.orientation[-2:]]
            camera.center = tuple(centre[-2:] - np.multiply((down, across), signs))
            yield
