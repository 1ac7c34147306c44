"""Taking the user to a place: the next seed, or where another click would help most."""

from collections import Counter
from functools import partial

import numpy as np
from napari.layers import Points

from napari_faith.gui import compat
from napari_faith.gui.layers import seed_style as style
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.managed_layer import ManagedLayer
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.seed_layers import SeedLayers
from napari_faith.gui.layers.viewport import go_to, slice_view
from napari_faith.gui.napari_types import PointsLayer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import KINDS
from napari_faith.typing import Doubles

_RING_PIXELS = 40
#: Pixels to a voxel at which a single one can be judged.
_CLOSE_UP = 6


class Navigator:
    def __init__(
        self, viewer: Viewer, chooser: ScanChooser, session: Session, seed_layers: SeedLayers, notices: Notices
    ) -> None:
        self.ring: ManagedLayer[PointsLayer] = ManagedLayer(viewer)
        self._viewer, self._chooser, self._session = viewer, chooser, session
        self._seed_layers, self._notices = seed_layers, notices
        self._visited: Point | None = None
        self._last_scan: tuple[Placement, Doubles] | None = None
        notices.changed.connect(self._on_notices)
        self._moves = viewer.dims.events.point, viewer.dims.events.order
        for event in self._moves:
            event.connect(self._on_slice)
        compat.camera(viewer).events.zoom.connect(self._size_ring)

    def step(self, by: int, *, unmet_only: bool = False) -> None:
        """Go to the next or previous seed and select it, so that Delete removes it."""
        seeds, unmet, placement = self._session.seeds, self._session.unmet, self._chooser.placement
        kinds = {point: kind for kind in KINDS for point in seeds.of(kind)}
        points = [point for point in kinds if not unmet_only or point in unmet]
        if not points or placement is None:
            return
        last = points.index(self._visited) if self._visited in points else -1 if by > 0 else 0
        number = (last + by) % len(points)
        self._visited = point = points[number]
        self._mark(point, pixels_per_voxel=0)
        self._seed_layers.select(kinds[point], point)
        text = f"{'Unmet seed' if unmet_only else 'Seed'} {number + 1} of {len(points)}: {kinds[point]}."
        self._notices.post("navigator", text, ("Remove it", partial(self._remove, point)))

    def suggest(self) -> None:
        self._session.suggest(self._ask)

    def go_to_scan(self, *, sample: bool) -> None:
        """Have a newly chosen scan in sight, under its seeds. A `sample` opens where most of those are."""
        chooser, layers, seeds = self._chooser, self._viewer.layers, self._session.seeds.include
        scan, placement = chooser.scan, chooser.placement
        if scan is None or placement is None:
            return
        covered = [] if chooser.candidates[0] is chooser.image else [chooser.image]
        for layer in (*covered, *(self._seed_layers.layers[kind].layer for kind in reversed(KINDS))):
            if layer is not None and layer is not layers[-1]:
                layers.move(layers.index(layer), len(layers))
        corners = np.array([scan.point((0, 0, 0)), scan.point(n - 1 for n in scan.volume.shape)], float)
        middle = scan.point(n // 2 for n in scan.volume.shape)
        last, self._last_scan = self._last_scan, (placement, corners)
        if last and not self._lie_together(last, self._last_scan):  # the view was set for the last one
            viewport.fit(self._viewer, placement, np.add(corners, [[-0.5], [0.5]]))
            go_to(self._viewer, placement, middle)
        if sample and seeds:
            slices = Counter(point[:-2] for point in seeds)
            go_to(self._viewer, placement, max(seeds, key=lambda point: slices[point[:-2]]))
        elif self._viewer.dims.ndisplay == 2 and slice_view(self._viewer, placement, scan, (0, 0, 0)) is None:
            go_to(self._viewer, placement, middle)

    def close(self) -> None:
        for event in self._moves:
            event.disconnect(self._on_slice)
        compat.camera(self._viewer).events.zoom.disconnect(self._size_ring)

    def _lie_together(self, *scans: tuple[Placement, Doubles]) -> bool:
        one, other = (viewport.world_box(self._viewer, *scan)[:, -3:] for scan in scans)
        return one.shape == other.shape and bool(np.allclose(one, other, rtol=0, atol=np.ptp(other, axis=0).max() / 10))

    def _on_slice(self, _: object) -> None:
        """What is said about the voxel in the ring ends when the user leaves its slice."""
        ring, placement, dims = self.ring.layer, self._chooser.placement, self._viewer.dims
        if "navigator" in self._notices.current and placement and ring is not None and len(ring.data):
            across = np.delete(placement.drawn_at(self._viewer, dims.point) - ring.data[0], placement.displayed(dims))
            if (np.abs(across) > 0.5).any():
                self._notices.clear("navigator")

    def _ask(self, point: Point | None) -> None:
        if point is None:
            self._notices.post("seeds", "No place looks doubtful. Scroll through the scan to make sure.")
            return
        self._mark(point, pixels_per_voxel=_CLOSE_UP)
        self._notices.post(
            "navigator",
            "Does the voxel in the white ring belong in the mask?",
            ("Yes, include", partial(self._add, "include", point)),
            ("No, exclude", partial(self._add, "exclude", point)),
        )

    def _mark(self, point: Point, *, pixels_per_voxel: float) -> None:
        if (placement := self._chooser.placement) is None:
            return
        go_to(self._viewer, placement, point, pixels_per_voxel)
        ring = self.ring.layer
        if ring is None:
            look = {"face_color": style.OPEN_FILL, "border_color": "white"}
            ring = Points(ndim=placement.ndim, name="Look here", **look, **placement.options())
            self.ring.add(ring)
        placement.put(ring)
        ring.data = np.array([point, point], float)
        ring.symbol = ["disc", "square"]
        ring.border_width = [0.05, 0.15]
        self._size_ring()

    def _size_ring(self, _: object = None) -> None:
        if self.ring.layer is not None and len(self.ring.layer.data) and self._chooser.placement is not None:
            self.ring.layer.size = [
                max(_RING_PIXELS / self._chooser.placement.pixels_per_voxel(self._viewer), 3),
                1.3,
            ]

    def _on_notices(self) -> None:
        # Emptied and not removed, since napari takes long over adding or removing a layer.
        if "navigator" not in self._notices.current and (ring := self.ring.layer) is not None and len(ring.data):
            ring.data = np.empty((0, ring.ndim))

    def _add(self, kind: str, point: Point) -> None:
        seeds = self._session.seeds
        self._session.set_seeds(seeds.replaced(kind, (*seeds.of(kind), point)))

    def _remove(self, point: Point) -> None:
        self._session.set_seeds(self._session.seeds.where(lambda other: other != point))
