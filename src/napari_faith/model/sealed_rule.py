"""What the masks of all guided models share: tiles are marked, clicks are obeyed, and the result is sealed."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_faith.features.space import without_padding
from napari_faith.features.tiles import Tile, Workspace
from napari_faith.model.corrections import LocalCorrections
from napari_faith.model.rule import LinearRule, Rule
from napari_faith.model.sealing import ADDED, CLICKED, INSIDE, Marks
from napari_faith.typing import Mask, Points, Region, Shape, Voxels
from napari_faith.volume.regions import are_inside, corner, extent, grow, shifted, within

#: A draft seals with this margin. One slice then takes a fraction of the time, and some specks and plugs are wrong.
DRAFT_MARGIN = 1

#: Gives the bits of `sealing` for each voxel of a tile.
Marker = Callable[[Tile], Mask]


class GuidedSteps(NamedTuple):
    """The guided method's additions to the linear rule, but the drawing. `put_in` and `left_out` were clicked."""

    raising: Mapping[str, float]
    corrections: LocalCorrections | None
    put_in: Points
    left_out: Points
    padding: float | None

    def set_clicked(self, marks: Mask, place: Region) -> bool:
        """Set the clicked voxels, in such a way that sealing keeps them. Tell whether any was put in."""
        put_in, left_out = (
            tuple((points[are_inside(points, place)] - corner(place)).T) for points in (self.put_in, self.left_out)
        )
        marks[put_in] |= np.where(marks[put_in] & INSIDE, CLICKED, INSIDE + ADDED + CLICKED).astype(np.uint8)
        marks[left_out] = 0
        return bool(len(put_in[0]))


class SealedRule(Rule):
    #: The margin that the sealing needs. With none, nothing is sealed.
    _sealed: Shape

    def __init__(self, linear: LinearRule, steps: GuidedSteps) -> None:
        super().__init__(linear, zero_border=False)
        self._steps, self._adapts = steps, bool(self._limits[0] < self._limits[1])

    def _marker(self, block: Voxels, region: Region, origin: Sequence[int]) -> Marker:
        """Return the function that marks the tiles of one region."""
        raise NotImplementedError

    def _seal(self, marked: Marks) -> None:
        marked.drop_specks()
        marked.plug_pinholes()

    def _mask(self, block: Voxels, region: Region, origin: Sequence[int]) -> Mask:
        block, wide = without_padding(block, self._steps.padding), grow(region, self._sealed, block.shape)
        marked, workspace, doubtful = Marks(extent(wide)), Workspace(), False
        marks, marks_of = marked.of_voxels, self._marker(block, wide, origin)
        for part, adapts in self._tiles(wide, origin):
            out = marks[within(part, wide)]
            certain = self.global_mask(block[part]) if adapts is False else self._uniform_value(block[part])
            if certain is not None:
                out[:] = certain
                continue
            out[:], doubtful = marks_of(self._space.staged(block, part, self._tile_halo, workspace)), True
            if block.dtype.kind == "f":
                out[np.isnan(block[part])] = 0
            if adapts is not True:
                np.copyto(out, self.global_mask(block[part]), where=~adapts)
        if (self._steps.set_clicked(marks, shifted(wide, origin)) or doubtful) and any(self._sealed):
            self._seal(marked)
        return marks[within(region, wide)] & np.uint8(INSIDE)

    def _corrections_near(self, tile: Tile, origin: Sequence[int]) -> LocalCorrections | None:
        corrections = self._steps.corrections
        return corrections and corrections.near(shifted(tile.region, origin), self._space.aspect)
