"""The preview shows all materials over each other, with the one being edited in detail."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_faith.inputs.labels import Colour
from napari_faith.typing import Bools, Mask, Region, Voxels
from napari_faith.volume.regions import extent, shifted, widest

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.run.in_memory import CleanUpEffect

#: The labels of the material being edited: how it compares with its global threshold, and what of the first two its
#: clean-up drops. Any other material has `OTHERS` plus its place in the list.
KEPT, ADDED, REMOVED, DROPPED_KEPT, DROPPED_ADDED, OTHERS = range(1, 7)
#: By whether a voxel is in the model's mask, in the cleaned one, and in the global one.
_LABELS = np.array([0, REMOVED, ADDED, KEPT, DROPPED_ADDED, DROPPED_KEPT, ADDED, KEPT], np.uint8)


class ShownMaterial(NamedTuple):
    model: "ModelCore"
    colour: Colour
    effect: "CleanUpEffect | None" = None


@dataclass(frozen=True)
class Composition:
    """The materials that the preview shows. As in a run, a later material wins a voxel."""

    materials: tuple[ShownMaterial, ...]
    current: int

    @property
    def model(self) -> "ModelCore":
        return self.materials[self.current].model

    @property
    def halo(self) -> tuple[int, int, int]:
        return widest(*(material.model.halo for material in self.materials))

    @property
    def identity(self) -> object:
        """A value that differs whenever the labels may."""
        return self.current, [(model.fingerprint, effect and effect.token) for model, _, effect in self.materials]

    def labels(self, block: Voxels, region: Region, origin: tuple[int, ...]) -> Mask:
        masks = (material.model.mask_of(block, region, origin=origin) for material in self.materials)
        return self.laid_over(masks, block[region], shifted(region, origin))

    def thresholds(self, block: Voxels, region: Region, origin: tuple[int, ...]) -> Voxels:
        return self.model.thresholds_of(block, region, origin=origin)

    def laid_over(self, masks: Iterable[Mask], grey: Voxels, region: Region) -> Mask:
        """Return the labels of a `region` of the scan, from its `grey` values and each model's mask of it."""
        labels = np.zeros(extent(region), np.uint8)
        for place, ((model, _, effect), mask) in enumerate(zip(self.materials, masks, strict=True)):
            cleaned: Bools = effect.applied(mask, region) if effect else mask.view(np.bool_)
            if place == self.current:
                own = _LABELS[4 * mask + 2 * cleaned.view(np.uint8) + model.global_mask(grey)]
                labels = np.where(cleaned | (labels == 0), own, labels) if place else own
            else:
                labels[cleaned] = OTHERS + place
        return labels
