"""Find, mend, draw and seal: the default mask of one region of a scan, on the calling thread."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features import CustomFeature
from napari_faith.features.kernels import LevelRange
from napari_faith.features.space import EVERY_VOXEL, FeatureSpace, WeightedSum, without_padding
from napari_faith.features.tiles import Workspace
from napari_faith.model import sealing
from napari_faith.model.confinement import Confinement
from napari_faith.model.drawing import ADDED, CLICKED, INSIDE, Drawing
from napari_faith.model.mends import Mends
from napari_faith.model.rule import Rule
from napari_faith.typing import Floats, Points, Region, Voxels
from napari_faith.volume.regions import are_inside, corner, extent, grow, shifted, widest, within


class GuidedSteps(NamedTuple):
    """What the guided method adds to the linear rule. The voxels `put_in` and `left_out` were clicked."""

    drawing: Drawing
    raising: Mapping[str, float]
    mends: Mends | None
    put_in: Points
    left_out: Points
    padding: float | None


class GuidedRule(Rule):
    def __init__(
        self,
        space: FeatureSpace,
        weights: Mapping[str, float],
        custom: Mapping[str, CustomFeature],
        limits: tuple[float, float],
        confinement: Confinement | None,
        steps: GuidedSteps,
    ) -> None:
        super().__init__(space, weights, custom, limits, confinement, zero_border=False)
        self._steps, self._relief = steps, steps.drawing.relief
        self._adapts = bool(self._limits[0] < self._limits[1])
        self._sum = WeightedSum(space, weights, custom, self._relief.halo)
        self._raising = WeightedSum(space, steps.raising, custom) if steps.raising else None
        self._sealed = (sealing.STEPS + steps.drawing.growth if self._limits[0] < 0 else 0,) * 3
        z, y, x = np.add(widest(self._sum.halo, (self._raising or self._sum).halo), self._sealed).tolist()
        self.halo = (z, y, x) if self._adapts else (0, 0, 0)

    def _mask(self, block: Voxels, region: Region, origin: Sequence[int]) -> NDArray[np.uint8]:
        block, wide = without_padding(block, self._steps.padding), grow(region, self._sealed, block.shape)
        marks, workspace, doubtful = np.empty(extent(wide), np.uint8), Workspace(), False
        for part, adapts in self._tiles(wide, origin):
            out = marks[within(part, wide)]
            if adapts is False or self._is_certain(block[part]):
                out[:] = self.global_mask(block[part])
                continue
            out[:], doubtful = self._marks(block, part, origin, workspace), True
            if adapts is not True:
                np.copyto(out, self.global_mask(block[part]), where=~adapts)
        if (self._obey(marks, shifted(wide, origin)) or doubtful) and any(self._sealed):
            sealing.seal(marks, self._steps.drawing.growth)
        return marks[within(region, wide)] & np.uint8(INSIDE)

    def _shifts(self, block: Voxels, part: Region, origin: Sequence[int], workspace: Workspace) -> Floats:
        around = grow(part, self.halo, block.shape)
        grey = without_padding(block[around], self._steps.padding)
        return self._find(grey, within(part, around), corner(shifted(around, origin)), EVERY_VOXEL, workspace)[1]

    def _marks(self, block: Voxels, part: Region, origin: Sequence[int], space: Workspace) -> NDArray[np.uint8]:
        marks = np.empty(extent(part), np.uint8)
        tile, shift, opened, relief = self._find(block, part, origin, self._undecided, space)
        self._steps.drawing.mark(tile, self._sum.halo, shift, opened, relief, self._limits, marks)
        if block.dtype.kind == "f":
            marks[np.isnan(block[part])] = 0
        return marks

    def _find(
        self, block: Voxels, part: Region, origin: Sequence[int], band: LevelRange, workspace: Workspace
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The staged tile, its mended thresholds, where mends overrule the drawing, and its relief."""
        halo, zero = self._sum.halo, np.float32(0)
        tile, shift = self._sum.over(block, part, (band[0], zero) if self._raising else band, workspace)
        levels = tile[*(slice(h, h + n) for h, n in zip(halo, shift.shape, strict=True))]
        if self._raising:
            _, raised = self._raising.over(block, part, (np.nextafter(zero, band[0]), band[1]), Workspace())
            np.copyto(shift, raised, where=levels >= 0)
        relief = self._relief.over(tile, halo, extent(part), self._undecided, workspace)
        opened = workspace.floats("opened", shift.shape)
        opened.fill(0)
        if mends := self._steps.mends:
            mends.add(shifted(part, origin), self._space.aspect, levels, relief, self._undecided, shift, opened)
        return tile, shift, opened, relief

    def _obey(self, marks: NDArray[np.uint8], place: Region) -> bool:
        """Set the clicked voxels, in such a way that sealing keeps them. Says whether any was put in."""
        put_in, left_out = (
            tuple((points[are_inside(points, place)] - corner(place)).T)
            for points in (self._steps.put_in, self._steps.left_out)
        )
        marks[put_in] |= np.where(marks[put_in] & INSIDE, CLICKED, INSIDE + ADDED + CLICKED).astype(np.uint8)
        marks[left_out] = 0
        return bool(len(put_in[0]))
