"""The points layer that shows the clicks on parts, in their colours."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QObject

from napari_faith.gui import compat
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers.managed_layer import OUTPUT_TAG, ManagedLayer
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import PointsLayer, Viewer
from napari_faith.inputs.labels import Colour
from napari_faith.steps.step import Voxel

_PIXELS, _ZOOM_MS = 11, 60


class ClickMarks(QObject):
    def __init__(self, parent: QObject, viewer: Viewer, chooser: ScanChooser) -> None:
        super().__init__(parent)
        self.own: ManagedLayer[PointsLayer] = ManagedLayer(viewer)
        self._viewer, self._chooser = viewer, chooser
        self._marks: Sequence[tuple[Voxel, Colour | None]] = ()
        self._is_wanted = False
        self._soon = Deferred(self, self._write)
        compat.camera(viewer).events.zoom.connect(self._on_zoom)

    def show(self, marks: Sequence[tuple[Voxel, Colour | None]], *, is_wanted: bool) -> None:
        """Show these clicks. A layer that `is_wanted` comes before the first of them, as napari is slow to add one."""
        if (marks, is_wanted) != (self._marks, self._is_wanted):
            self._marks, self._is_wanted = marks, is_wanted
            self._soon.start(0)

    def follow(self, _: object = None) -> None:
        """Catch up with a scan that has moved or been replaced, or with a layer that is shown again."""
        if self.own.layer is not None:
            self._soon.start(0)

    def catch_up(self) -> None:
        """Do at once what is due. That is safe only outside napari's own events."""
        if self._soon.isActive():
            self._soon.stop()
            self._write()

    def close(self) -> None:
        compat.camera(self._viewer).events.zoom.disconnect(self._on_zoom)
        if (layer := self.own.layer) is not None:
            layer.events.visible.disconnect(self.follow)

    def _on_zoom(self, _: object) -> None:
        if self._marks and self.own.layer is not None:
            self._soon.start(_ZOOM_MS)

    def _write(self) -> None:
        placement, layer = self._chooser.placement, self.own.layer
        if placement is None or not (self._marks or self._is_wanted):
            self.own.remove()
            return
        if layer is None or layer.ndim != placement.ndim:
            look = {"border_color": "white", "border_width": 0.15, "canvas_size_limits": (0, _PIXELS)}
            layer = Points(
                ndim=placement.ndim, name="Part clicks", metadata={OUTPUT_TAG: True}, **look, **placement.options()
            )
            self.own.add(layer)
            layer.events.visible.connect(self.follow)
        placement.put(layer)
        layer.editable = False
        marks = [(click[-placement.ndim :], colour) for click, colour in self._marks if len(click) >= placement.ndim]
        if not layer.visible:  # napari would go on drawing the points that it no longer has, and fail
            return
        layer.data = np.array([click for click, _ in marks], float).reshape(-1, placement.ndim)
        if marks:
            layer.face_color = [(*np.divide(colour or (0, 0, 0), 255), 1) for _, colour in marks]
            if not np.allclose(layer.size, size := placement.point_size(self._viewer, _PIXELS)):
                layer.size = size
