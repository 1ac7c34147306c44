"""Dragging on a layer of seeds: the left button lays seeds along the path, and any other pans."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_faith.gui import compat
from napari_faith.gui.layers import seed_style as style
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import MouseEvent, PointsLayer, Viewer
from napari_faith.gui.state.scan import Point

#: Nearer seeds teach the same thing, and only slow the training.
_LEAST_SPACING = 4


class Strokes:
    """`points` are those of the stroke under way, on a layer of that `kind`.

    `grown` is called whenever there are more. `ended` gets the kind, the points and the sliced axis of the scan.
    """

    def __init__(
        self,
        viewer: Viewer,
        chooser: ScanChooser,
        grown: Callable[[], None],
        ended: Callable[[str, tuple[Point, ...], int], None],
    ) -> None:
        self.kind = ""
        self.points: tuple[Point, ...] = ()
        self._viewer, self._chooser, self._grown, self._ended = viewer, chooser, grown, ended

    def on_drag(self, layer: PointsLayer, event: MouseEvent) -> Iterator[None]:
        if layer.mode == "add" and self._viewer.dims.ndisplay == 2:
            yield from self._stroke(layer, event) if event.button == viewport.LEFT_BUTTON else self._pan(event)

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
                    self._grown()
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
