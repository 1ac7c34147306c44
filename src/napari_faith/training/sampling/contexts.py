"""The context of the voxels that training looks at."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from napari_faith.features.catalogue import CONTEXT
from napari_faith.features.context import Cells, Context
from napari_faith.features.space import without_padding
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import Block, ScanSample
from napari_faith.typing import Floats, Points, Shape
from napari_faith.volume.regions import bounds, corner, whole

#: In a large scan, the context is read for a cube of this side around a seed, and for so many cubes at a time.
_CUBE, _AT_ONCE = 16, 32
#: So many contexts take about 100 MB.
_KEPT = 2500


class ContextStore:
    """A store keeps the means of cells for the last threshold, so that a click reads only around the new seed."""

    def __init__(self, sample: ScanSample) -> None:
        self._sample = sample
        self._key: Hashable = None
        self._kept: dict[Shape, tuple[Context, Points]] = {}

    def fill_in(self, rows: Floats, points: Points, extractor: FeatureExtractor, block: Block | None = None) -> None:
        """Complete the `rows` that the extractor gave. From a `block`, the context is mirrored where that ends."""
        names = [name for name in extractor.names if name in CONTEXT]
        if not names or not len(points):
            return
        if (
            self._key != (key := (replace(extractor.space, size=3, inner_size=3), extractor.padding))
            or len(self._kept) > _KEPT
        ):
            self._key, self._kept = key, {}
        if block := self._sample.spread[0] if self._sample.is_whole else block:
            if _name(block) not in self._kept:
                self._keep(_name(block), block, extractor)
            groups = {_name(block): np.arange(len(points))}
        else:
            groups = self._around(points, extractor)
        features = np.empty((len(points), len(CONTEXT)), np.float32)
        for kept, own in groups.items():
            context, first = self._kept[kept]
            features[own] = context.features(points[own] - first).T
        rows[:, [1 + extractor.names.index(name) for name in names]] = features[:, [*map([*CONTEXT].index, names)]]

    def _around(self, points: Points, extractor: FeatureExtractor) -> dict[Shape, Points]:
        """Keep the context of each cube that holds points, and return the numbers of the points in each."""
        groups: dict[Shape, list[int]] = {}
        for number, cube in enumerate((points // _CUBE * _CUBE).tolist()):
            groups.setdefault(tuple(cube), []).append(number)
        missing = [cube for cube in groups if cube not in self._kept]
        for start in range(0, len(missing), _AT_ONCE):
            some = missing[start : start + _AT_ONCE]
            blocks = self._sample.cubes(some, _CUBE, Cells(extractor.space.aspect).halo)
            for cube, block in zip(some, blocks, strict=True):
                self._keep(cube, block, extractor)
        return {cube: np.array(numbers) for cube, numbers in groups.items()}

    def _keep(self, name: Shape, block: Block, extractor: FeatureExtractor) -> None:
        grey = without_padding(block.grey, extractor.padding)
        self._kept[name] = (
            Context(grey, whole(grey.shape), corner(block.region), extractor.space),
            bounds(block.region)[0],
        )


def _name(block: Block) -> Shape:
    return tuple(bounds(block.region).ravel().tolist())
