"""The navigator goes to a seed, a hole, a place clicked in 3D view, or where another click would help most."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QObject, Signal

from napari_faith.gui import compat
from napari_faith.gui.actions.shortcuts import key_name
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers import seed_style as style
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.canvas_tools import CanvasTools
from napari_faith.gui.layers.managed_layer import ManagedLayer
from napari_faith.gui.layers.picking import picked
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.seed_layers import SeedLayers
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.napari_types import Layer, MouseEvent, PointsLayer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import KINDS, point_text
from napari_faith.project.project import CLICKS
from napari_faith.typing import Doubles

_RING_PIXELS = 40
#: Pixels to a voxel at which a single one can be judged.
_CLOSE_UP = 6


class Navigator(QObject):
    #: The view has another slice or direction.
    moved = Signal()
    #: The ring has been put on this point of the scan's layer.
    pointed = Signal(object)

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        chooser: ScanChooser,
        session: Session,
        seed_layers: SeedLayers,
        tools: CanvasTools,
        view: SpecimenView,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.ring: ManagedLayer[PointsLayer] = ManagedLayer(viewer)
        self._viewer, self._chooser, self._session = viewer, chooser, session
        self._seed_layers, self._tools, self._notices = seed_layers, tools, notices
        self._view = view
        #: Tells whether a click in 3D view is to move only the three slices.
        self.stays_in_3d: Callable[[], bool] = lambda: False
        self._visited: tuple[str, Point] | None = None
        self._hit: tuple[Layer, Doubles] | None = None
        # The view must not change while napari is still handling the click.
        self._soon = Deferred(self, self._go_to_hit)
        viewer.mouse_drag_callbacks.append(self._on_drag)
        self._last_scan: tuple[Placement, Doubles] | None = None
        notices.changed.connect(self._on_notices)
        self._moves = viewer.dims.events.point, viewer.dims.events.order, viewer.dims.events.ndisplay
        for event in self._moves:
            event.connect(self._on_slice)
        compat.camera(viewer).events.zoom.connect(self._size_ring)

    @property
    def axis(self) -> int | None:
        """The axis of the scan across which the view is sliced."""
        placement = self._chooser.placement
        return viewport.sliced_axis(self._viewer, placement) if placement and self._viewer.dims.ndim >= 2 else None

    def centre(self) -> Point:
        """Return the voxel of the scan in the ring, or else in the middle of the view."""
        scan, placement, ring = self._chooser.scan, self._chooser.placement, self.ring.layer
        assert scan is not None
        assert placement is not None
        point = (
            ring.data[0] if ring is not None and len(ring.data) else viewport.centre_of_view(self._viewer, placement)
        )
        return tuple(np.clip(np.round((0, *point)[-3:]), 0, np.subtract(scan.volume.shape, 1)).astype(int).tolist())

    def slice_across(self, axis: int, point: Point | None = None) -> None:
        """Show the slice across `axis` through a point or else the `centre`, and put the ring there."""
        scan, placement = self._chooser.scan, self._chooser.placement
        if scan and placement and not scan.flat:
            notice, self._viewer.dims.ndisplay = self._notices.current.get("navigator"), 2
            point = point or scan.point(self.centre())
            viewport.slice_across(self._viewer, placement, (axis, *self._view.stand_upright(axis)), point)
            self._put_ring(point, pixels_per_voxel=0)
            if notice is None:
                self._say_where(point)
            elif "navigator" not in self._notices.current:
                self._notices.post("navigator", notice.text, *notice.actions)
        self.moved.emit()

    def stand_upright(self) -> None:
        """Turn the slice in view as the project's view says."""
        scan, placement, axis = self._chooser.scan, self._chooser.placement, self.axis
        if scan and placement and not scan.flat and axis is not None:
            point = scan.point(self.centre())
            viewport.slice_across(self._viewer, placement, (axis, *self._view.stand_upright(axis)), point)

    def go_to(self, point: Point) -> None:
        """Put the ring on a point of the scan's layer, and move the view only as far as it takes to show that."""
        self._put_ring(point, pixels_per_voxel=0)
        self._say_where(point)

    def turn(self) -> None:
        self.slice_across(0 if self.axis is None else (self.axis + 1) % 3)

    def step(self, by: int, *, unmet_only: bool = False) -> None:
        """Go to the next or previous seed or object click and select it, so that Delete removes it."""
        seeds, unmet = self._session.seeds, self._session.unmet
        clicks = [(kind, point) for kind in (KINDS if unmet_only else CLICKS) for point in seeds.of(kind)]
        clicks = [click for click in clicks if not unmet_only or click[1] in unmet]
        if not clicks or self._chooser.placement is None:
            return
        last = clicks.index(self._visited) if self._visited in clicks else -1 if by > 0 else 0
        number = (last + by) % len(clicks)
        self._visited = kind, point = clicks[number]
        self._put_ring(point, pixels_per_voxel=0)
        self._seed_layers.select(kind, point)
        what = "Unmet seed" if unmet_only else "Seed" if kind in KINDS else "Click"
        text = f"{what} {number + 1} of {len(clicks)}: {kind}{'' if kind in KINDS else ' this object'}."
        self._notices.post("navigator", text, ("Remove it", partial(self._remove, kind, point)))

    def suggest(self) -> None:
        self._session.suggest(self._ask)

    def ask_about_hole(self, point: Point, go_on: Callable[[], None]) -> None:
        self._viewer.dims.ndisplay = 2
        self._put_ring(point, pixels_per_voxel=_CLOSE_UP)
        self._notices.post(
            "navigator",
            f"Does a wall go on through the white ring? Key {key_name('turn')} shows it from another side.",
            ("Yes, include", partial(self._add, "include", point)),
            ("No, next hole", go_on),
        )

    def show(self, layer: Layer, place: Doubles) -> None:
        """Go to a place in any layer, in the slices."""
        viewer, own, scan, placement = (
            self._viewer,
            Placement.of(layer, as_drawn=True),
            self._chooser.scan,
            self._chooser.placement,
        )
        position = np.array(viewer.dims.point, float)
        position[-own.ndim :] = own.position_of(viewer, place)
        inside = placement.drawn_at(viewer, position) if placement else ()
        viewer.dims.ndisplay = 2
        # A surface may lie half a voxel outside its scan.
        if scan and not scan.flat and (np.abs(np.clip(inside, 0, np.subtract(scan.layer_shape, 1)) - inside) < 1).all():
            point = tuple(np.clip(np.round(inside), 0, np.subtract(scan.layer_shape, 1)).astype(int).tolist())
            self._put_ring(point, pixels_per_voxel=_CLOSE_UP)
            self._say_where(point)
        else:
            viewport.go_to(viewer, own, tuple(place), _CLOSE_UP)

    def go_to_scan(self, *, sample: bool) -> None:
        """Bring a newly chosen scan into view, under its seeds. A `sample` opens where most of those are."""
        chooser, layers, seeds = self._chooser, self._viewer.layers, self._session.seeds.include
        scan, placement = chooser.scan, chooser.placement
        if scan is None or placement is None:
            return
        covered = [] if chooser.candidates[0] is chooser.image else [chooser.image]
        for layer in (*covered, *(self._seed_layers.layers[kind].layer for kind in reversed(CLICKS))):
            if layer is not None and layer is not layers[-1]:
                layers.move(layers.index(layer), len(layers))
        corners = np.array([scan.point((0, 0, 0)), scan.point(n - 1 for n in scan.volume.shape)], float)
        middle = scan.point(n // 2 for n in scan.volume.shape)
        last, self._last_scan = self._last_scan, (placement, corners)
        if last and not self._lie_together(last, self._last_scan):  # the view was set for the last one
            viewport.fit(self._viewer, placement, np.add(corners, [[-0.5], [0.5]]))
            viewport.go_to(self._viewer, placement, middle)
        if sample and seeds:
            slices = Counter(point[:-2] for point in seeds)
            viewport.go_to(self._viewer, placement, max(seeds, key=lambda point: slices[point[:-2]]))
        elif self._viewer.dims.ndisplay == 2 and viewport.slice_view(self._viewer, placement, scan, (0, 0, 0)) is None:
            viewport.go_to(self._viewer, placement, middle)

    def close(self) -> None:
        self._viewer.mouse_drag_callbacks.remove(self._on_drag)
        for event in self._moves:
            event.disconnect(self._on_slice)
        compat.camera(self._viewer).events.zoom.disconnect(self._size_ring)

    def _lie_together(self, *scans: tuple[Placement, Doubles]) -> bool:
        one, other = (viewport.world_box(self._viewer, *scan)[:, -3:] for scan in scans)
        return one.shape == other.shape and bool(np.allclose(one, other, rtol=0, atol=np.ptp(other, axis=0).max() / 10))

    def _on_slice(self, _: object) -> None:
        """Clear the notice about the voxel in the ring when the user leaves its slice."""
        self.moved.emit()
        ring, placement, dims = self.ring.layer, self._chooser.placement, self._viewer.dims
        if "navigator" in self._notices.current and placement and ring is not None and len(ring.data):
            across = np.delete(placement.drawn_at(self._viewer, dims.point) - ring.data[0], placement.displayed(dims))
            if (np.abs(across) > 0.5).any():
                self._notices.clear("navigator")

    def _on_drag(self, viewer: Viewer, event: MouseEvent) -> Iterator[None]:
        """Go to what a click in 3D view has hit, unless a tool such as the brush is active."""
        tool = viewer.layers.selection.active
        is_taken = self._tools.armed or (tool and tool.mode != "pan_zoom")
        if viewer.dims.ndisplay == 2 or event.button != viewport.LEFT_BUTTON or is_taken:
            return
        pressed = np.array(event.pos)
        yield
        while np.linalg.norm(event.pos - pressed) < viewport.CLICK_PIXELS:
            if event.type != "mouse_move":
                self._hit = picked(viewer, event.position, event.view_direction)
                self._soon.start()
                return
            yield

    def _go_to_hit(self) -> None:
        hit, self._hit = self._hit, None
        if hit is not None and self.stays_in_3d():
            self.pointed.emit(tuple(np.rint(self._view.to_scan(hit[0]) @ (*hit[1][-3:], 1))[:3].tolist()))
        elif hit is not None:
            self.show(*hit)

    def _say_where(self, point: Point) -> None:
        if scan := self._chooser.scan:
            text = "The white ring is at z {}, y {}, x {}.".format(*scan.on_sliders(point))
            in_files = f" In seed files and commands, that place is {point_text(point[-3:])}."
            self._notices.post("navigator", text + in_files * any(scan.are_reversed))

    def _ask(self, point: Point | None) -> None:
        if point is None:
            self._notices.post("seeds", "No place looks doubtful. Scroll through the scan to make sure.")
            return
        self._put_ring(point, pixels_per_voxel=_CLOSE_UP)
        self._notices.post(
            "navigator",
            "Does the voxel in the white ring belong in the mask?",
            ("Yes, include", partial(self._add, "include", point)),
            ("No, exclude", partial(self._add, "exclude", point)),
        )

    def _put_ring(self, point: Point, *, pixels_per_voxel: float) -> None:
        if (placement := self._chooser.placement) is None:
            return
        viewport.go_to(self._viewer, placement, point, pixels_per_voxel)
        if (ring := self.ring.layer) is None:
            look = {"face_color": style.OPEN_FILL, "border_color": "white"}
            ring = Points(ndim=placement.ndim, name="Look here", **look, **placement.options())
            self.ring.add(ring)
        placement.put(ring)
        ring.data = np.array([point, point], float)
        ring.symbol = ["disc", "square"]
        ring.border_width = [0.05, 0.15]
        self._size_ring()
        self.pointed.emit(point)

    def _size_ring(self, _: object = None) -> None:
        ring, placement = self.ring.layer, self._chooser.placement
        if ring is not None and len(ring.data) and placement is not None:
            voxel = placement.pixels_per_voxel(self._viewer)
            ring.size = [placement.point_size(self._viewer, one) for one in (max(_RING_PIXELS, 3 * voxel), 1.3 * voxel)]

    def _on_notices(self) -> None:
        # Emptied and not removed, since napari takes long over adding or removing a layer.
        if "navigator" not in self._notices.current and (ring := self.ring.layer) is not None and len(ring.data):
            ring.data = np.empty((0, ring.ndim))

    def _add(self, kind: str, point: Point) -> None:
        seeds = self._session.seeds
        self._session.set_seeds(seeds.replaced(kind, (*seeds.of(kind), point)))

    def _remove(self, kind: str, point: Point) -> None:
        self._session.set_seeds(self._session.seeds.without(kind, point))
