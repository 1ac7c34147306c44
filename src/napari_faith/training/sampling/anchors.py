"""Anchors are voxels that nobody clicked, which hold the threshold still away from the seeds.

Drawn uniformly they would nearly all be air. So voxels are sorted into strata by grey value, and by how far they stand
above their neighbours. Each stratum gets its share, and each anchor records how many voxels it stands for. Rare clutter
is then well covered.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, span, when
from napari_faith.engine.driver import for_each
from napari_faith.features.catalogue import INNER
from napari_faith.features.space import without_padding
from napari_faith.features.tiles import Workspace, tile_shape
from napari_faith.model.confinement import Confinement
from napari_faith.model.drawing import cube_statistics
from napari_faith.system.resources import available_cpus
from napari_faith.training.sampling.extractor import ContextStore, FeatureExtractor, Local, batches
from napari_faith.training.sampling.scan_sample import Block, ScanSample
from napari_faith.typing import Bools, Doubles, Floats, Points, Shape, Voxels
from napari_faith.volume.regions import corner, split, whole

#: The stratum of each voxel of a block.
Labels = NDArray[np.uint16]

_ANCHORS, _ANCHORS_PER_SEED_BLOCK = 20_000, 250
_KEPT = 3
_GREY_BINS, _BRIGHT_BINS, _CONTRAST_BINS = 12, 3, 16
#: One more holds the voxels whose window reaches padding or NaN. None of those is drawn.
_STRATA = (_GREY_BINS + _BRIGHT_BINS) * _CONTRAST_BINS
#: Keeps whole grey values off the edges of the bins, where rounding would decide.
_NUDGE = 0.0013
_SMOOTHED = INNER + "smooth"


class Anchors(NamedTuple):
    """Anchors are voxels that each stand for `weight` others. `smoothed` is their level in K's inner window."""

    points: Points
    weight: Doubles
    rows: Floats
    smoothed: Floats
    local: Local

    @property
    def level(self) -> Floats:
        return self.rows[:, 0]

    def where(self, wanted: Bools) -> "Anchors":
        chosen = np.flatnonzero(wanted)
        return Anchors(
            self.points[chosen], self.weight[chosen], self.rows[chosen], self.smoothed[chosen], self.local.where(chosen)
        )


def _joined(samples: Sequence[Anchors]) -> Anchors:
    if len(samples) == 1:
        return samples[0]
    *arrays, locals_ = zip(*samples, strict=True)
    return Anchors._make([*map(np.concatenate, arrays), Local(np.concatenate([local.table for local in locals_]))])


class AnchorStore:
    """A store draws anchors once for each way of describing them, and keeps those of the last few."""

    def __init__(self, sample: ScanSample, contexts: ContextStore) -> None:
        self._sample, self._contexts = sample, contexts
        self._spread: dict[Hashable, Anchors] = {}
        self._near: dict[Hashable, Anchors] = {}
        self._strata: dict[Hashable, list[Labels]] = {}

    def spread(self, extractor: FeatureExtractor) -> Anchors:
        """Return anchors from all over the scan."""
        key = extractor.key
        spread = self._spread.pop(key, None) or self._draw_spread(extractor)
        self._spread = dict([*self._spread.items(), (key, spread)][-_KEPT:])
        return spread

    def around(self, seeds: Points, extractor: FeatureExtractor, confinement: Confinement | None) -> Anchors:
        """Return the anchors of `spread`, and more from around the seeds where those would be too few."""
        blocks = self._sample.near(seeds) if confinement or not self._sample.is_whole else []
        keyed = {(extractor.key, *corner(block.region)): block for block in blocks}
        self._near = {
            name: self._near.get(name)
            or self._draw([block], [_strata(block, extractor)], extractor, _ANCHORS_PER_SEED_BLOCK)
            for name, block in keyed.items()
        }
        pool = _joined([self.spread(extractor), *self._near.values()])
        return pool.where(confinement.holds(pool.points)) if confinement else pool

    def _draw_spread(self, extractor: FeatureExtractor) -> Anchors:
        """Draw anchors from all over the scan. The strata of the last time serve for any K."""
        key, blocks = extractor.levels_key, self._sample.spread
        self._strata = {key: self._strata.get(key) or [_strata(block, extractor) for block in blocks]}
        return self._draw(blocks, self._strata[key], extractor, _ANCHORS)

    def _draw(
        self, blocks: Sequence[Block], strata: Sequence[Labels], extractor: FeatureExtractor, total: int
    ) -> Anchors:
        """Draw about `total` anchors from `blocks`, the same ones every time."""
        halo = extractor.halo
        strata = [np.ascontiguousarray(labels[block.core(halo)]) for block, labels in zip(blocks, strata, strict=True)]
        sizes, room = np.zeros(_STRATA + 1, np.int64), np.empty(2 * total + _STRATA, np.int64)
        for labels in strata:
            _count(labels.ravel(), sizes)
        # Every stratum gives the same number, or all that it has. The global mask matters less.
        shares = np.where(np.arange(_STRATA) < _GREY_BINS * _CONTRAST_BINS, 1.0, 0.5)
        quotas, sizes = np.geomspace(1, total, 200).round()[:, None] * shares, sizes[:_STRATA]
        quota = quotas[min(int(np.searchsorted(np.minimum(quotas, sizes).sum(axis=1), total)), len(quotas) - 1)]
        stands_for = np.maximum(sizes / quota, 1)
        due = np.r_[np.random.default_rng(0).random(_STRATA) * stands_for, np.inf]
        points, weights = [], []
        for block, labels in zip(blocks, strata, strict=True):
            chosen = room[: _every_nth(labels.ravel(), stands_for, due, room)]
            first = np.add(corner(block.region), corner(block.core(halo)))
            points.append(np.column_stack(np.unravel_index(chosen, np.maximum(labels.shape, 1))) + first)
            weights.append(block.weight * stands_for[labels.ravel()[chosen]])
        anchors = _described(blocks, points, np.concatenate(weights), extractor)
        ends = np.cumsum([len(some) for some in points])
        for block, own, rows in zip(blocks, points, np.split(anchors.rows, ends[:-1]), strict=True):
            self._contexts.fill_in(rows, own, extractor, block.surroundings or block)
        return anchors


def _described(
    blocks: Sequence[Block], of_each: Sequence[Points], weights: Doubles, extractor: FeatureExtractor
) -> Anchors:
    """Describe the anchors of many blocks at a time, as each has only a few."""
    points, owners = np.concatenate(of_each), np.repeat(np.arange(len(blocks)), [len(some) for some in of_each])
    halo, names = extractor.halo, tuple(dict.fromkeys([*extractor.names, _SMOOTHED]))

    def describe(part: slice) -> Anchors:
        own, their = points[part], owners[part]
        widest_windows = np.concatenate(
            [blocks[i].windows(own[their == i], halo) for i in np.unique(their).tolist() or [0]]
        )

        def windows(numbers: Points, radius: Shape) -> Voxels:
            crop = (slice(h - r, h + r + 1) for h, r in zip(halo, radius, strict=True))
            return widest_windows[:, *crop][numbers[:, 0]]

        numbers = np.arange(len(own))[:, None]
        rows = extractor._replace(names=names).rows(windows, numbers)
        smoothed = rows[:, 1 + names.index(_SMOOTHED)].copy()
        rows = np.ascontiguousarray(rows[:, : 1 + len(extractor.names)])
        return Anchors(own, weights[part], rows, smoothed, extractor.local(windows, numbers))

    parts, described = batches(len(points), halo), dict[int, Anchors]()
    for_each(lambda part: described.setdefault(part.start, describe(part)), parts, min(available_cpus(), 4))
    return _joined([described[part.start] for part in parts])


def _strata(block: Block, extractor: FeatureExtractor) -> Labels:
    space, halo, workspace = extractor.space, (1, 1, 1), Workspace()
    floor, grey = np.float32(min(space.level(space.floor), -1.0)), without_padding(block.grey, extractor.padding)
    labels = np.empty(grey.shape, np.uint16)
    for part in split(whole(grey.shape), tile_shape(grey.shape, halo)):
        tile = space.staged(grey, part, halo, workspace)
        labelled, columns = tile.array("strata", np.uint16), workspace.array("columns", (3, 2 * 64 * LANES))
        _label(tile.levels, tile.every_vector, floor, columns, labelled)
        labels[part] = labelled
    if grey.dtype.kind == "f" and (unknown := np.isnan(grey)).any():
        labels[ndimage.maximum_filter(unknown, 7)] = _STRATA
    return labels


@kernel
def _label(levels: Array, every_vector: Value, floor: Value, columns: Array, labels: Array) -> None:
    depth, height, width = levels.shape
    for z in span(depth):
        for y in span(height):
            row = levels.moved((z, y, 0))
            statistics = cube_statistics(row, every_vector, columns)
            for x in span(0, width, LANES):
                level = row.load(x)
                grey = minimum(maximum(_GREY_BINS * (1 - level / floor), 0), _GREY_BINS + _BRIGHT_BINS - 1) + _NUDGE
                # Squashed to (-1, 1), half of which is reached at two noise levels.
                bulge = level - statistics(x)[2]
                contrast = (bulge / (abs(bulge) + 2) * 0.999 + 1) * (_CONTRAST_BINS / 2) + _NUDGE
                labels.store((z, y, x), grey.whole() * _CONTRAST_BINS + contrast.whole())


@kernel
def _count(labels: Array, sizes: Array) -> None:
    for i in span(labels.shape[0]):
        sizes[labels[i]] += 1


@kernel
def _every_nth(labels: Array, step: Array, due: Array, chosen: Array) -> Value:
    """Choose every `step`-th voxel of each stratum, and count them. `due` counts down, from call to call."""
    count = Variable(0)
    for i in span(labels.shape[0]):
        label = labels[i]
        due[label] -= 1
        with when((due[label] < 0) & (count < chosen.shape[0])):
            due[label] += step[label]
            chosen[count] = i
            count += 1
    return count
