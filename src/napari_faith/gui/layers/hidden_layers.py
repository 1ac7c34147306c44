"""Layers that are hidden in 3D view, and come back with 2D view."""

import math
from collections.abc import Iterable

from napari.layers import Image, Labels

from napari_faith.gui import compat
from napari_faith.gui.layers.preview_data import PreviewArray
from napari_faith.gui.napari_types import Layer, Viewer

#: napari reads all of a layer's coarsest level for 3D view, while the window waits.
MAX_3D_VOXELS = 2**29


class HiddenLayers:
    def __init__(self, viewer: Viewer) -> None:
        self.hidden: list[Layer] = []
        self._viewer = viewer
        # Ahead of napari's own slicing, which passes over what is not visible.
        self._listener = compat.connect_first(viewer.dims.events.ndisplay, self._hide_large)
        viewer.dims.events.ndisplay.connect(self._show_again)

    def hide(self, layers: Iterable[Layer]) -> None:
        for layer in [layer for layer in layers if layer.visible]:
            layer.visible = False
            self.hidden.append(layer)

    def leave_hidden(self, layer: Layer) -> None:
        """Hide a layer, and keep it hidden when 2D view returns."""
        self.hidden = [other for other in self.hidden if other is not layer]
        if layer.visible:
            layer.visible = False

    def close(self) -> None:
        self._viewer.dims.events.ndisplay.disconnect(self._listener)
        self._viewer.dims.events.ndisplay.disconnect(self._show_again)

    def _hide_large(self) -> None:
        if self._viewer.dims.ndisplay == 3:
            self.hide(filter(too_large_for_3d, self._viewer.layers))

    def _show_again(self, _: object) -> None:
        if self._viewer.dims.ndisplay == 2:
            hidden, self.hidden = self.hidden, []
            for layer in hidden:
                if layer in self._viewer.layers:
                    layer.visible = True


def too_large_for_3d(layer: Layer) -> bool:
    if not isinstance(layer, Image | Labels) or isinstance(layer.data, PreviewArray):
        return False
    return math.prod(map(int, layer.level_shapes[-1][-3:])) > MAX_3D_VOXELS
