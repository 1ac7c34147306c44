"""Windows of a scan as rows of numbers. All are in the kernels' units, and so free of the scan's own."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_faith.features import CustomFeature
from napari_faith.features.relief import Relief
from napari_faith.features.space import FeatureSpace, without_padding
from napari_faith.typing import Doubles, Floats, Points, Voxels

#: Gives the (n, z, y, x) windows of some radius around points.
Windows = Callable[[Points, tuple[int, ...]], Voxels]

_WINDOW_VOXELS_AT_ONCE = 2**22
#: Keeps sums of squares within single precision.
_LARGEST = 1e15


class FeatureExtractor(NamedTuple):
    """With `around`, each method describes the voxels at `OFFSETS` from each point, and else the point alone."""

    space: FeatureSpace
    relief: Relief
    padding: float | None
    names: tuple[str, ...] = ()
    custom: Mapping[str, CustomFeature] = {}

    @property
    def key(self) -> Hashable:
        """The same for extractors that give the same rows."""
        return self.space, self.relief, self.padding, self.names, tuple(self.custom.values())

    def levels(self, grey: Voxels) -> Doubles:
        values = self.space.grey(without_padding(grey, self.padding))
        return np.asarray(self.space.level(values).clip(-_LARGEST, _LARGEST))

    def rows(self, windows: Windows, points: Points, *, around: bool = False) -> Floats:
        """The level, and then the features."""
        return self._each(self._rows, windows, points, self.space.halo, around)

    def reliefs(self, windows: Windows, points: Points, *, around: bool = False) -> Floats:
        return self._each(lambda grey: self.relief.of(grey, self.space), windows, points, self.relief.halo, around)

    def _each(
        self, of: Callable[[Voxels], Floats], windows: Windows, points: Points, halo: Sequence[int], around: bool
    ) -> Floats:
        radius = tuple(h + around for h in halo)
        patches = (
            without_padding(windows(points[part], radius), self.padding) for part in batches(len(points), radius)
        )
        rows = np.concatenate([of(some) for some in patches])
        return rows if around else rows[:, 0]

    def _rows(self, patches: Voxels) -> Floats:
        space = self.space
        core = patches[:, *(slice(h, n - h) for h, n in zip(space.halo, patches.shape[1:], strict=True))]
        features = space.features(patches, self.names, self.custom) / [space.unit(name) for name in self.names]
        rows = np.column_stack([self.levels(core).ravel(), features]).clip(-_LARGEST, _LARGEST)
        return np.asarray(rows, np.float32).reshape(len(patches), math.prod(core.shape[1:]), rows.shape[1])


def batches(count: int, halo: Sequence[int]) -> list[slice]:
    """At least one, each of no more windows than fit comfortably in memory."""
    step = max(_WINDOW_VOXELS_AT_ONCE // math.prod(2 * h + 1 for h in halo), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
