"""Finished masks and their surfaces, as layers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import UUID

import numpy as np
from napari.layers import Labels, Surface
from napari.utils.colormaps import Colormap
from numpy.typing import NDArray
from qtpy.QtCore import QObject, Signal

from napari_faith import picture
from napari_faith.gui import compat
from napari_faith.gui.layers.hidden_layers import HiddenLayers, too_large_for_3d
from napari_faith.gui.layers.managed_layer import OPACITY, OUTPUT_TAG, ManagedLayer, label_colours
from napari_faith.gui.layers.painting import paintable
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.surface_view import SurfaceView
from napari_faith.gui.napari_types import ArrayLayer, Layer, Viewer
from napari_faith.gui.state.run_choices import stem
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.typing import Floats
from napari_faith.volume import Geometry, Volume

if TYPE_CHECKING:
    from napari_faith.model import ModelCore

_OUT_OF_DATE = " (out of date)"
_BONE_WHITE = (0.93, 0.9, 0.82, 1)


@dataclass(frozen=True, eq=False)
class FinishedMask:
    """The `mask` in the file `path`. Its first voxel lies at the point `corner` of the scan's layer."""

    scan: Scan
    image_id: UUID | None
    placement: Placement
    corner: Point
    model: "ModelCore"
    path: Path
    mask: Volume
    #: The layer's revision and the clean-up that made it.
    revision: int
    clean_up: Mapping[str, int]


def read_mask(path: Path, geometry: Geometry) -> Volume:
    """In memory if it fits. Call it off the GUI thread."""
    from napari_faith.io import open_volume

    stored = replace(open_volume(path), geometry=geometry)
    return stored if (voxels := paintable(stored)) is None else Volume(voxels, geometry)


class ResultLayers(QObject):
    """A new mask takes the place of the last one's layer, unless that has been painted."""

    shown = Signal(object)
    painted = Signal(object)

    def __init__(self, parent: QObject, viewer: Viewer, chooser: ScanChooser, hidden_layers: HiddenLayers) -> None:
        super().__init__(parent)
        self.mask: ManagedLayer[ArrayLayer] = ManagedLayer(viewer)
        self.surface: ManagedLayer[Layer] = ManagedLayer(viewer)
        self._viewer, self._chooser, self._hidden_layers = viewer, chooser, hidden_layers
        self._result: FinishedMask | None = None
        self._is_painted = self._surface_is_painted_over = False
        self._view = SurfaceView(viewer)
        viewer.dims.events.ndisplay.connect(self._on_view)

    @property
    def newest(self) -> FinishedMask | None:
        return self._result if self.mask.layer is not None else None

    def show(self, result: FinishedMask) -> None:
        if not compat.is_open(self._viewer):
            return
        self.put_aside()
        self._stop_listening()
        if self._is_painted:
            self.mask = ManagedLayer(self._viewer)
        self.surface.remove()
        self._result, self._is_painted = result, False
        in_memory = isinstance(result.mask.array, np.ndarray)
        levels = (
            [result.mask.array] if in_memory else [Volume(a).data for a in (result.mask.array, *result.mask.levels)]
        )
        data = [result.scan.as_layer_data(level) for level in levels]
        layer = Labels(
            data if len(data) > 1 else data[0],
            multiscale=len(data) > 1,
            name=stem(result.path.name),
            metadata={OUTPUT_TAG: True},
            opacity=OPACITY,
            colormap=label_colours(picture.KEPT),
            **result.placement.options(result.corner),
        )
        if self._viewer.dims.ndisplay == 3 and too_large_for_3d(layer):
            self._hidden_layers.hide([layer])
        self.mask.add(layer, above=self._chooser.image)
        if in_memory:
            layer.brush_size = 3
            layer.events.paint.connect(self._on_paint)
        else:
            layer.editable = False
        self.shown.emit(result)

    def follow(self) -> None:
        """Catch up with a scan that has moved."""
        result, placement = self._result, self._chooser.placement
        if result and placement and self._chooser.image_id == result.image_id:
            self._result = replace(result, placement=placement)
            for own in (self.mask, self.surface):
                if own.layer is not None and own.layer.ndim == placement.ndim:
                    placement.put(own.layer, result.corner)

    def put_aside(self) -> None:
        """Hide the mask, which an edit has put out of date."""
        if self.mask.layer is not None and self.mask.layer.visible:
            self.mask.layer.visible = False

    def show_surface(self, result: FinishedMask, vertices: Floats, faces: NDArray[np.int32]) -> None:
        """In 3D view, with all else hidden until 2D view returns."""
        if not compat.is_open(self._viewer):
            return
        self.surface.remove()
        self._hidden_layers.hide(self._viewer.layers)
        self._view.enter()
        layer = Surface(
            (np.pad(vertices, ((0, 0), (len(result.scan.lead), 0))), faces),
            name=f"{stem(result.path.name)} surface",
            metadata={OUTPUT_TAG: True},
            colormap=Colormap([_BONE_WHITE, _BONE_WHITE], name="bone white"),
            contrast_limits=(0, 1),
            shading="smooth",
            **result.placement.options(result.corner),
        )
        self.surface.add(layer)
        self._surface_is_painted_over = False
        self._viewer.layers.selection.active = layer
        ends = [(*result.scan.lead, *end) for end in (vertices.min(axis=0), vertices.max(axis=0))]
        self._view.show(layer, result.placement, np.add(ends, (0,) * len(result.scan.lead) + result.corner[-3:]))

    def mark_out_of_date(self, is_out_of_date: bool) -> None:
        """In the names of the layers, whatever the user has called them."""
        for layer, marked in (
            (self.mask.layer, is_out_of_date),
            (self.surface.layer, is_out_of_date or self._surface_is_painted_over),
        ):
            if layer is not None and (_OUT_OF_DATE in layer.name) != marked:
                layer.name = layer.name + _OUT_OF_DATE if marked else layer.name.replace(_OUT_OF_DATE, "")

    def close(self) -> None:
        self._view.close()
        self._viewer.dims.events.ndisplay.disconnect(self._on_view)
        self._stop_listening()

    def _stop_listening(self) -> None:
        if self.mask.layer is not None:
            self.mask.layer.events.paint.disconnect(self._on_paint)

    def _on_paint(self, _: object) -> None:
        self._is_painted = self._surface_is_painted_over = True
        self.painted.emit(self._result)

    def _on_view(self, _: object) -> None:
        if self._viewer.dims.ndisplay == 2 and self.surface.layer is not None:
            self.surface.layer.visible = False
        if self.mask.layer is not None and not isinstance(self.mask.layer.data, np.ndarray):
            self.mask.layer.editable = False  # napari has just reset it
