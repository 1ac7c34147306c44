"""Looking at a surface in 3D view: all of it in sight and lit, and the slice view as it was afterwards."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from napari_faith.gui import compat
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.napari_types import Layer, Viewer


class SurfaceView:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._camera = viewer, compat.camera(viewer)
        self._surface: Layer | None = None
        self._slice_view: tuple[Sequence[float], Sequence[float], float] | None = None
        compat.camera_turned(self._viewer).connect(self._light)
        viewer.dims.events.ndisplay.connect(self._on_view)

    def enter(self) -> None:
        if self._viewer.dims.ndisplay == 2:
            self._slice_view = self._viewer.dims.point, self._camera.center, self._camera.zoom
            self._viewer.dims.ndisplay = 3

    def show(self, surface: Layer, placement: Placement, corners: ArrayLike) -> None:
        """`corners` are the least and the greatest of its points, in the scan's layer."""
        self._surface = surface
        viewport.fit(self._viewer, placement, corners)
        self._light()

    def close(self) -> None:
        compat.camera_turned(self._viewer).disconnect(self._light)
        self._viewer.dims.events.ndisplay.disconnect(self._on_view)

    def _light(self, _: object = None) -> None:
        if self._surface is not None and self._surface in self._viewer.layers:
            compat.light_from_the_front(self._viewer, self._surface)

    def _on_view(self, _: object) -> None:
        if self._viewer.dims.ndisplay == 3:
            self._light()
        elif self._slice_view:
            (point, self._camera.center, self._camera.zoom), self._slice_view = self._slice_view, None
            if len(point) == self._viewer.dims.ndim:
                self._viewer.dims.point = point
