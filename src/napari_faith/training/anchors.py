"""Anchors: voxels that nobody clicked, which hold the threshold still away from the seeds.

Drawn uniformly they would nearly all be air. So voxels are sorted into strata by grey value and by contrast to
their surroundings, each stratum gets an equal share, and each anchor records how many voxels it stands for.
Rare clutter is then well covered, and more air changes nothing.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features import CustomFeature
from napari_faith.features.kernels import Floats
from napari_faith.features.space import EVERY_VOXEL, Space, WeightedSum
from napari_faith.features.tiles import Workspace, tile_shape
from napari_faith.jit import kernel
from napari_faith.regions import extent, split, within
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Block

_GREY_BINS, _BRIGHT_BINS, _CONTRAST_BINS = 12, 3, 16
_STRATA = (_GREY_BINS + _BRIGHT_BINS) * _CONTRAST_BINS
_WINDOW_VOXELS_AT_ONCE = 2**22
#: Keeps sums of squares within single precision.
_LARGEST = 1e15


class Sample(NamedTuple):
    """Voxels that each stand for `weight` others. `peak` is the highest level next to each; see `Describer.rows`."""

    points: Points
    weight: NDArray[np.float64]
    peak: NDArray[np.float64]
    rows: NDArray[np.float32]

    @property
    def level(self) -> NDArray[np.float32]:
        return self.rows[:, 0]

    def where(self, chosen: NDArray[np.bool_]) -> "Sample":
        return Sample._make(column[chosen] for column in self)


def joined(samples: Sequence[Sample]) -> Sample:
    return samples[0] if len(samples) == 1 else Sample._make(map(np.concatenate, zip(*samples, strict=True)))


class Describer(NamedTuple):
    """Turns windows into rows of numbers. Features are in the kernels' units, and so free of the scan's own."""

    space: Space
    names: tuple[str, ...]
    custom: Mapping[str, CustomFeature]

    def rows(self, patches: NDArray[Any]) -> NDArray[np.float32]:
        """The level and then the features of each voxel that has its whole window in one of `patches`."""
        space = self.space
        core = (slice(h, n - h) for h, n in zip(space.halo, patches.shape[1:], strict=True))
        features = space.features(patches, self.names, self.custom) / [space.unit(n) for n in self.names]
        rows = np.column_stack([self.levels(patches[:, *core]).ravel(), features])
        return np.asarray(rows.clip(-_LARGEST, _LARGEST), np.float32)

    def levels(self, grey: NDArray[Any]) -> NDArray[np.float64]:
        return np.asarray(self.space.level(self.space.grey(grey)).clip(-_LARGEST, _LARGEST))

    def sample(self, block: Block, points: Points, weight: NDArray[np.float64]) -> Sample:
        halo, parts = self.space.halo, []
        for part in batches(len(points), halo):
            windows = block.windows(points[part], halo)
            nearest = self.levels(windows[:, *(slice(h - 1, h + 2) for h in halo)])
            parts.append(Sample(points[part], weight[part], nearest.max(axis=(1, 2, 3)), self.rows(windows)))
        return joined(parts)


def batches(count: int, halo: Sequence[int]) -> list[slice]:
    """At least one, each of no more windows than fit comfortably in memory."""
    step = max(_WINDOW_VOXELS_AT_ONCE // math.prod(2 * h + 1 for h in halo), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def draw(blocks: Sequence[Block], describe: Describer, total: int) -> Sample:
    """About `total` anchors from `blocks`, the same ones every time."""
    strata = [_strata(block, describe.space) for block in blocks]
    sizes = np.sum([_histogram(labels.ravel()) for labels in strata], axis=0)
    # Every stratum gives the same number, or all that it has; those above the threshold give a quarter of it.
    shares = np.where(np.arange(_STRATA) < _GREY_BINS * _CONTRAST_BINS, 1.0, 0.25)
    quotas = np.geomspace(1, total, 200)[:, None] * shares
    quota = quotas[min(int(np.searchsorted(np.minimum(quotas, sizes).sum(axis=1), total)), len(quotas) - 1)]
    stands_for = np.maximum(sizes / quota, 1)
    due = np.random.default_rng(0).random(_STRATA) * stands_for
    samples = []
    for block, labels in zip(blocks, strata, strict=True):
        chosen = _every_nth(labels.ravel(), stands_for, due, 2 * total + _STRATA)
        corner = [s.start + c.start for s, c in zip(block.region, block.core(describe.space.halo), strict=True)]
        points = np.column_stack(np.unravel_index(chosen, np.maximum(labels.shape, 1))) + corner
        samples.append(describe.sample(block, points, block.weight * stands_for[labels.ravel()[chosen]]))
    return joined(samples)


def _strata(block: Block, space: Space) -> NDArray[np.uint8]:
    core = block.core(space.halo)
    labels = np.empty(extent(core), np.uint8)
    if labels.size:
        surroundings, workspace = WeightedSum(space, {"mean": space.sign}, {}), Workspace()
        floor = min(space.level(space.floor), -1.0)
        for part in split(core, tile_shape(labels.shape, space.halo)):
            tile, mean = surroundings.over(block.grey, part, EVERY_VOXEL, workspace)
            labels[within(part, core)] = _label(tile, space.halo, mean, extent(part)[2], np.float32(floor))
    return labels


@kernel
def _label(tile: Floats, halo: tuple[int, int, int], mean: Floats, width: int, floor: np.float32) -> NDArray[np.uint8]:
    labels = np.empty((mean.shape[0], mean.shape[1], width), np.uint8)
    for z in range(mean.shape[0]):
        for y in range(mean.shape[1]):
            levels, means, row = tile[z + halo[0], y + halo[1], halo[2] :], mean[z, y], labels[z, y]
            for x in range(width):
                height = np.float32(_GREY_BINS) * (np.float32(1) - levels[x] / floor)
                grey = np.int32(min(max(height, np.float32(0)), np.float32(_GREY_BINS + _BRIGHT_BINS - 1)))
                excess = levels[x] - means[x]
                # Squashed to (-1, 1), half of which is reached at a few noise levels.
                squashed = excess / (abs(excess) + np.float32(6))
                contrast = np.int32((squashed * np.float32(0.999) + np.float32(1)) * np.float32(_CONTRAST_BINS / 2))
                row[x] = grey * _CONTRAST_BINS + contrast
    return labels


@kernel
def _histogram(labels: NDArray[np.uint8]) -> NDArray[np.int64]:
    sizes = np.zeros(_STRATA, np.int64)
    for label in labels:
        sizes[label] += 1
    return sizes


@kernel
def _every_nth(
    labels: NDArray[np.uint8], step: NDArray[np.float64], due: NDArray[np.float64], most: int
) -> NDArray[np.int64]:
    """Every `step`-th voxel of each stratum. `due` counts down to the next one, from call to call."""
    chosen, count = np.empty(most, np.int64), 0
    for i in range(len(labels)):
        due[labels[i]] -= 1
        if due[labels[i]] < 0 and count < most:
            due[labels[i]] += step[labels[i]]
            chosen[count] = i
            count += 1
    return chosen[:count]
