"""Anchors: voxels that nobody clicked, which hold the threshold still away from the seeds.

Drawn uniformly they would nearly all be air. So voxels are sorted into strata by grey value, by contrast to
their surroundings and by lying on a crest. Each stratum gets its share, and each anchor records how many voxels it
stands for. Rare clutter is then well covered, and more air changes nothing.
"""

from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, span, when
from napari_faith.features.relief import BULGE, OFF_CREST, every_vector
from napari_faith.features.space import without_padding
from napari_faith.features.tiles import Workspace, tile_shape
from napari_faith.model.confinement import Confinement
from napari_faith.system.resources import available_cpus
from napari_faith.training.sampling.extractor import FeatureExtractor, batches
from napari_faith.training.sampling.scan_sample import Block, ScanSample
from napari_faith.typing import Bools, Doubles, Floats, Points, Shape, Voxels
from napari_faith.volume.regions import extent, split, widest

#: The stratum of each voxel of a block.
Labels = NDArray[np.uint16]

_ANCHORS, _ANCHORS_PER_SEED_BLOCK = 20_000, 250
_KEPT = 3
_GREY_BINS, _BRIGHT_BINS, _CONTRAST_BINS = 12, 3, 16
#: The last factor is for lying on a crest or not.
_STRATA = (_GREY_BINS + _BRIGHT_BINS) * _CONTRAST_BINS * 2


class Anchors(NamedTuple):
    """Voxels that each stand for `weight` others. `peak` is the highest level next to each, `trough` the lowest."""

    points: Points
    weight: Doubles
    peak: Doubles
    trough: Doubles
    rows: Floats
    relief: Floats

    @property
    def level(self) -> Floats:
        return self.rows[:, 0]

    def where(self, chosen: Bools) -> "Anchors":
        return Anchors._make(column[chosen] for column in self)


def joined(samples: Sequence[Anchors]) -> Anchors:
    return samples[0] if len(samples) == 1 else Anchors._make(map(np.concatenate, zip(*samples, strict=True)))


class AnchorStore:
    """Draws anchors once for each way of describing them, and keeps those of the last few."""

    def __init__(self, sample: ScanSample) -> None:
        self._sample = sample
        self._spread: dict[Hashable, Anchors] = {}
        self._near: dict[Hashable, Anchors] = {}
        self._strata: dict[Hashable, list[Labels]] = {}

    def around(self, seeds: Points, extractor: FeatureExtractor, confinement: Confinement | None) -> Anchors:
        """From all over the scan, and from around the seeds where those would be too few."""
        key = extractor.key
        spread = self._spread.pop(key, None) or self._draw_spread(extractor)
        self._spread = dict([*self._spread.items(), (key, spread)][-_KEPT:])
        blocks = self._sample.near(seeds) if confinement or not self._sample.is_whole else []
        keyed = {(key, *(s.start for s in block.region)): block for block in blocks}
        self._near = {
            name: self._near.get(name)
            or _draw([block], _strata([block], extractor), extractor, _ANCHORS_PER_SEED_BLOCK)
            for name, block in keyed.items()
        }
        pool = joined([spread, *self._near.values()])
        return pool.where(confinement.holds(pool.points)) if confinement else pool

    def _draw_spread(self, extractor: FeatureExtractor) -> Anchors:
        """The strata of the last time serve for any K."""
        key = replace(extractor.space, size=3, inner_size=3), extractor.relief, extractor.padding
        self._strata = {key: self._strata.get(key) or _strata(self._sample.spread, extractor)}
        return _draw(self._sample.spread, self._strata[key], extractor, _ANCHORS)


def _draw(blocks: Sequence[Block], strata: Sequence[Labels], extractor: FeatureExtractor, total: int) -> Anchors:
    """About `total` anchors from `blocks`, the same ones every time."""
    halo = widest(extractor.space.halo, extractor.relief.halo)
    strata = [np.ascontiguousarray(labels[block.core(halo)]) for block, labels in zip(blocks, strata, strict=True)]
    sizes, room = np.zeros(_STRATA, np.int64), np.empty(2 * total + _STRATA, np.int64)
    for labels in strata:
        _count(labels.ravel(), sizes)
    # Every stratum gives the same number, or all that it has. Crests matter most, and the global mask least.
    shares = np.where(np.arange(_STRATA) < _GREY_BINS * _CONTRAST_BINS * 2, 1.0, 0.25) * (1 + np.arange(_STRATA) % 2)
    quotas = np.geomspace(1, total, 200)[:, None] * shares
    quota = quotas[min(int(np.searchsorted(np.minimum(quotas, sizes).sum(axis=1), total)), len(quotas) - 1)]
    stands_for = np.maximum(sizes / quota, 1)
    due = np.random.default_rng(0).random(_STRATA) * stands_for
    points, weights = [], []
    for block, labels in zip(blocks, strata, strict=True):
        chosen = room[: _every_nth(labels.ravel(), stands_for, due, room)]
        corner = [s.start + c.start for s, c in zip(block.region, block.core(halo), strict=True)]
        points.append(np.column_stack(np.unravel_index(chosen, np.maximum(labels.shape, 1))) + corner)
        weights.append(block.weight * stands_for[labels.ravel()[chosen]])
    return _described(blocks, points, np.concatenate(weights), extractor, halo)


def _described(
    blocks: Sequence[Block], of_each: Sequence[Points], weights: Doubles, extractor: FeatureExtractor, halo: Shape
) -> Anchors:
    """Many blocks at a time, as each has only a few anchors."""
    points, owners = np.concatenate(of_each), np.repeat(np.arange(len(blocks)), [len(some) for some in of_each])

    def describe(part: slice) -> Anchors:
        own, their = points[part], owners[part]
        widest_windows = np.concatenate(
            [blocks[i].windows(own[their == i], halo) for i in np.unique(their).tolist() or [0]]
        )

        def windows(numbers: Points, radius: Shape) -> Voxels:
            crop = (slice(h - r, h + r + 1) for h, r in zip(halo, radius, strict=True))
            return widest_windows[:, *crop][numbers[:, 0]]

        numbers = np.arange(len(own))[:, None]
        cubes = extractor.levels(windows(numbers, (1, 1, 1)))
        extremes = cubes.max(axis=(1, 2, 3)), cubes.min(axis=(1, 2, 3))
        return Anchors(
            own, weights[part], *extremes, extractor.rows(windows, numbers), extractor.reliefs(windows, numbers)
        )

    with ThreadPoolExecutor(min(available_cpus(), 4)) as pool:
        return joined(list(pool.map(describe, batches(len(points), halo))))


def _strata(blocks: Sequence[Block], extractor: FeatureExtractor) -> list[Labels]:
    """Of each block's voxels, wherever their relief is known."""
    space, halo, workspace = extractor.space, extractor.relief.halo, Workspace()
    floor, strata = np.float32(min(space.level(space.floor), -1.0)), []
    for block in blocks:
        core, grey = block.core(halo), without_padding(block.grey, extractor.padding)
        strata.append(labels := np.zeros(grey.shape, np.uint16))
        for part in split(core, tile_shape(extent(core), halo)) if all(extent(core)) else ():
            tile = space.staged(grey, part, halo, workspace)
            labelled, wanted = tile.array("strata", np.uint16), np.full(tile.shape[:2], every_vector(tile))
            relief = extractor.relief.over(tile, wanted)
            _label(tile.levels, relief[BULGE], relief[OFF_CREST], floor, labelled)
            labels[part] = labelled
    return strata


@kernel
def _label(levels: Array, bulges: Array, off_crest: Array, floor: Value, labels: Array) -> None:
    depth, height, width = levels.shape
    for z in span(depth):
        for y in span(height):
            for x in span(0, width, LANES):
                at = levels.offset((z, y, x))
                grey = minimum(maximum(_GREY_BINS * (1 - levels.load(at) / floor), 0), _GREY_BINS + _BRIGHT_BINS - 1)
                # Squashed to (-1, 1), half of which is reached at a few noise levels.
                squashed = bulges.load(at) / (abs(bulges.load(at)) + 6)
                contrast = (squashed * 0.999 + 1) * (_CONTRAST_BINS / 2)
                labels.store(at, (grey.whole() * _CONTRAST_BINS + contrast.whole()) * 2 + (off_crest.load(at) <= 1))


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
