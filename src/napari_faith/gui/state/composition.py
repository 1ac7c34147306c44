"""The preview shows all materials over each other, with the one being edited in detail."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple
from uuid import uuid4

import numpy as np

from napari_faith.inputs.labels import OBJECT_COLOURS, Colour
from napari_faith.steps.edits import HandEdits
from napari_faith.steps.named_parts import PartStep
from napari_faith.typing import Bools, Mask, Region, Voxels
from napari_faith.volume.regions import corner, extent, overlap, shifted, whole, widest, within

if TYPE_CHECKING:
    from napari_faith.engine.colouring import BasinMap, Colouring, Labels
    from napari_faith.model import ModelCore
    from napari_faith.run.preview import CleanUpEffect

#: The labels of the material being edited: how it compares with its global threshold, and what of the first two its
#: clean-up drops. Any other material has `OTHERS` plus its place in the list. The colours of parts come after those.
KEPT, ADDED, REMOVED, DROPPED_KEPT, DROPPED_ADDED, OTHERS = range(1, 7)
#: By whether a voxel is in the model's mask, in the cleaned one, and in the global one.
_LABELS = np.array([0, REMOVED, ADDED, KEPT, DROPPED_ADDED, DROPPED_KEPT, ADDED, KEPT], np.uint8)
#: Among the hidden names, this stands for all of a material that has no other.
UNNAMED = ""


@dataclass(frozen=True, eq=False)
class ShownParts:
    """The labels that a step gives to the basins of a mask."""

    step: PartStep
    basins: "BasinMap"
    colouring: "Colouring"
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def box(self) -> Region:
        """The region of the scan that the basins cover."""
        return shifted(whole(self.basins.basins.grid.shape), self.basins.basins.corner)

    @property
    def colours(self) -> list[Colour]:
        return [*(part.colour for part in self.step.named), *OBJECT_COLOURS * self.step.has_objects]

    def read(self, region: Region) -> "Labels":
        """Return the labels of a region within the `box`."""
        return self.colouring.of_region(self.basins.read(own := within(region, self.box)), own)

    def shades(self, region: Region) -> Voxels:
        """Return the place of each voxel's colour among the `colours`, from 1, and 0 where it has no label."""
        shades = np.zeros(extent(region), np.uint16)
        if common := overlap(region, self.box):
            own = within(common, self.box)
            shades[within(common, region)] = self.shading.of_region(self.basins.viewed(own), own)
        return shades

    @cached_property
    def shading(self) -> "Colouring":
        """The colouring with those places for labels. An object keeps its colour when others are joined or cut."""
        named = len(self.step.named)
        return self.colouring.converted(
            lambda labels: np.where(labels > named, named + 1 + (labels - named) % len(OBJECT_COLOURS), labels)
        )

    def are_hidden(self, hidden: frozenset[str]) -> Bools:
        """Tell for 0 and for each of the `colours` whether it is hidden."""
        named = [part.name in hidden for part in self.step.named]
        return np.array([UNNAMED in hidden, *named, *[UNNAMED in hidden] * (len(self.colours) - len(named))])


class ShownMaterial(NamedTuple):
    model: "ModelCore"
    colour: Colour
    effect: "CleanUpEffect | None" = None
    edits: HandEdits | None = None
    parts: tuple[ShownParts, ...] = ()
    #: The names of the parts that are not drawn.
    hidden: frozenset[str] = frozenset()

    def edited(self, mask: Mask, region: Region) -> Mask:
        return self.edits.applied(mask.view(np.bool_), corner(region)).view(np.uint8) if self.edits else mask

    def cleaned(self, edited: Mask, region: Region) -> Bools:
        return self.effect.applied(edited, region) if self.effect else edited.view(np.bool_)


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
        return self.current, [
            (model.fingerprint, effect and effect.token, repr(edits), [one.token for one in parts], sorted(hidden))
            for model, _, effect, edits, parts, hidden in self.materials
        ]

    @property
    def colours(self) -> Iterator[Colour]:
        """The colours of the labels from `OTHERS` on."""
        yield from (material.colour for material in self.materials)
        yield from (colour for material in self.materials for parts in material.parts for colour in parts.colours)

    def labels(self, block: Voxels, region: Region, origin: tuple[int, ...]) -> Voxels:
        masks = (material.model.mask_of(block, region, origin=origin) for material in self.materials)
        return self.laid_over(masks, block[region], shifted(region, origin))

    def thresholds(self, block: Voxels, region: Region, origin: tuple[int, ...]) -> Voxels:
        return self.model.thresholds_of(block, region, origin=origin)

    def laid_over(self, masks: Iterable[Mask], grey: Voxels, region: Region) -> Voxels:
        """Return the labels of a `region` of the scan, from its `grey` values and each model's mask of it."""
        labels = np.zeros(extent(region), np.min_scalar_type(OTHERS - 1 + len(list(self.colours))))
        last = OTHERS + len(self.materials) - 1
        for place, (material, found) in enumerate(zip(self.materials, masks, strict=True)):
            cleaned = material.cleaned(mask := material.edited(found, region), region)
            if place == self.current:
                own = _LABELS.take(4 * mask + 2 * cleaned.view(np.uint8) + material.model.global_mask(grey))
                np.copyto(labels, own, where=cleaned | (labels == 0) if place else True)
            else:
                labels[cleaned] = OTHERS + place
            if UNNAMED in material.hidden:
                labels[cleaned] = 0
            for parts in material.parts:
                shades = parts.shades(region)
                chosen = (shades > 0) & (cleaned == parts.step.is_inside)
                values = np.where(parts.are_hidden(material.hidden), 0, last + np.arange(len(parts.colours) + 1))
                labels[chosen], last = values[shades[chosen]], last + len(parts.colours)
        return labels
