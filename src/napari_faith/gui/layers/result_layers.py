"""The layers that show finished masks."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui import compat
from napari_faith.gui.layers.managed_layer import OPACITY, OUTPUT_TAG, HiddenLayers, ManagedLayer, too_large_for_3d
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.volume_layers import VOLUME_TAG, legend_options, paintable
from napari_faith.gui.napari_types import ArrayLayer, Layer, Viewer
from napari_faith.gui.state.runs import FinishedMask, RunRequest, Unpainted, stem
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.regions import extent


def read_mask(path: Path, geometry: Geometry | None) -> Volume:
    """Open a mask, and read it into memory if it fits. Call this off the GUI thread."""
    from napari_faith.io import open_volume

    stored = open_volume(path)
    if stored.dtype != np.uint8:  # of a step's wide labels or floats, the foreground is shown
        stored = Volume((abs(stored.data) > 0).astype(np.uint8), stored.geometry)
    stored = replace(stored, geometry=geometry or stored.geometry)
    return stored if (voxels := paintable(stored)) is None else Volume(voxels, stored.geometry)


def read_result(request: RunRequest, path: Path, geometry: Geometry | None = None) -> FinishedMask:
    from napari_faith.project.files import read_record

    mask = read_mask(path, geometry)
    if mask.shape != extent(request.region):
        raise FaithError(f"{path.name} no longer has the shape that its record gives, so it is not shown.")
    unpainted = Unpainted(mask.array) if isinstance(mask.array, np.ndarray) else None
    return FinishedMask(request, path, mask, read_record(path), unpainted)


@dataclass(eq=False)
class Paint:
    """The number of strokes painted on a mask, now and when it was last saved."""

    strokes: int = 0
    saved_strokes: int = 0

    @property
    def is_unsaved(self) -> bool:
        return self.strokes != self.saved_strokes

    def add_stroke(self, _: object = None) -> None:
        self.strokes += 1


class ShownMask(NamedTuple):
    layer: ArrayLayer
    result: FinishedMask
    paint: Paint


#: By layer, the newest last. It outlasts the dock, as the layers do.
_MADE: WeakKeyDictionary[ArrayLayer, tuple[FinishedMask, Paint]] = WeakKeyDictionary()


class ResultLayers(QObject):
    """The finished masks. A new one replaces a trial, and the layer whose file it replaced, unless that is painted."""

    shown = Signal(object)
    #: A mask was painted on, or has gone with its paint.
    painted = Signal()
    #: A layer is about to be replaced by a new mask.
    replaced = Signal(object)

    def __init__(self, parent: QObject, viewer: Viewer, chooser: ScanChooser, hidden_layers: HiddenLayers) -> None:
        super().__init__(parent)
        self._viewer, self._chooser, self._hidden_layers = viewer, chooser, hidden_layers
        for mask in self.masks:
            mask.layer.events.paint.connect(self._on_paint)
        viewer.layers.events.removed.connect(self._on_paint)
        viewer.dims.events.ndisplay.connect(self._on_view)

    @property
    def masks(self) -> list[ShownMask]:
        """The finished masks that are still in the viewer, the newest last."""
        return [ShownMask(layer, *made) for layer, made in _MADE.items() if layer in self._viewer.layers]

    def of_layer(self, layer: Layer | None) -> ShownMask | None:
        return next((mask for mask in self.masks if mask.layer is layer), None)

    def show(self, result: FinishedMask, placement: Placement, *, in_place_of: ShownMask | None = None) -> ShownMask:
        """Show a mask on the scan that has this `placement`. The mask `in_place_of` goes even if it is painted."""
        if is_open := compat.is_open(self._viewer):
            self.hide()
            for old in self.masks:
                if old == in_place_of or (
                    not old.paint.strokes and (old.result.path == result.path or old.result.request.is_trial)
                ):
                    self.replaced.emit(old.layer)
                    compat.remove_layer(self._viewer, old.layer)
        in_memory = result.unpainted is not None
        levels = (
            [result.mask.array] if in_memory else [Volume(a).data for a in (result.mask.array, *result.mask.levels)]
        )
        data = [result.request.scan.as_layer_data(level) for level in levels]
        layer = Labels(
            data if len(data) > 1 else data[0],
            multiscale=len(data) > 1,
            name=stem(result.path.name),
            opacity=OPACITY,
            **legend_options(result.legend, {OUTPUT_TAG: True, VOLUME_TAG: replace(result.mask, path=result.path)}),
            **placement.options(result.request.corner),
        )
        shown = ShownMask(layer, result, Paint())
        if not is_open:
            return shown
        if self._viewer.dims.ndisplay == 3 and too_large_for_3d(layer):
            self._hidden_layers.hide([layer])
        ManagedLayer[ArrayLayer](self._viewer).add(layer, above=self._chooser.image)
        _MADE[layer] = result, shown.paint
        if in_memory:
            layer.brush_size = 3
            layer.events.paint.connect(shown.paint.add_stroke, position="first")
            layer.events.paint.connect(self._on_paint)
        else:
            layer.editable = False
        self.shown.emit(shown)
        return shown

    def follow(self) -> None:
        """Catch up with a scan that has moved."""
        placement = self._chooser.placement
        for mask in self.masks:
            request = mask.result.request
            if placement and self._chooser.image_id == request.image_id and mask.layer.ndim == placement.ndim:
                placement.put(mask.layer, request.corner)

    def hide(self) -> None:
        """Hide the masks, which would cover the preview."""
        for mask in self.masks:
            self._hidden_layers.leave_hidden(mask.layer)

    def close(self) -> None:
        self._viewer.layers.events.removed.disconnect(self._on_paint)
        self._viewer.dims.events.ndisplay.disconnect(self._on_view)
        for mask in self.masks:
            mask.layer.events.paint.disconnect(self._on_paint)

    def _on_paint(self, _: object) -> None:
        self.painted.emit()

    def _on_view(self, _: object) -> None:
        for mask in self.masks:
            if mask.result.unpainted is None:
                mask.layer.editable = False  # napari has just reset it
