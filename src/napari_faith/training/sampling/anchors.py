"""Anchors: voxels that nobody clicked, which hold the threshold still away from the seeds.

Drawn uniformly they would nearly all be air. So voxels are sorted into strata by grey value, by contrast to
their surroundings and by lying on a crest. Each stratum gets its share, and each anchor records how many voxels it
stands for. Rare clutter is then well covered, and more air changes nothing.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, span, when
from napari_faith.features.relief import BULGE, OFF_CREST, every_vector
from napari_faith.features.space import without_padding
from napari_faith.features.tiles import Workspace, tile_shape
from napari_faith.model.confinement import Confinement
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import Block, ScanSample
from napari_faith.typing import Bools, Doubles, Floats, Points
from napari_faith.volume.regions import extent, split, widest, within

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

    def around(self, seeds: Points, extractor: FeatureExtractor, confinement: Confinement | None) -> Anchors:
        """From all over the scan, and from around the seeds where those would be too few."""
        key = extractor.space, extractor.relief, extractor.padding, extractor.names, tuple(extractor.custom.values())
        spread = self._spread.pop(key, None) or _draw(self._sample.spread, extractor, _ANCHORS)
        self._spread = dict([*self._spread.items(), (key, spread)][-_KEPT:])
        blocks = self._sample.near(seeds) if confinement or not self._sample.is_whole else []
        keyed = {(key, *(s.start for s in block.region)): block for block in blocks}
        self._near = {
            name: self._near.get(name) or _draw([block], extractor, _ANCHORS_PER_SEED_BLOCK)
            for name, block in keyed.items()
        }
        pool = joined([spread, *self._near.values()])
        return pool.where(confinement.holds(pool.points)) if confinement else pool


def _draw(blocks: Sequence[Block], extractor: FeatureExtractor, total: int) -> Anchors:
    """About `total` anchors from `blocks`, the same ones every time."""
    halo = widest(extractor.space.halo, extractor.relief.halo)
    strata = [_strata(block, extractor, halo) for block in blocks]
    sizes, room = np.zeros(_STRATA, np.int64), np.empty(2 * total + _STRATA, np.int64)
    for labels in strata:
        _count(labels.ravel(), sizes)
    # Every stratum gives the same number, or all that it has. Crests matter most, and the global mask least.
    shares = np.where(np.arange(_STRATA) < _GREY_BINS * _CONTRAST_BINS * 2, 1.0, 0.25) * (1 + np.arange(_STRATA) % 2)
    quotas = np.geomspace(1, total, 200)[:, None] * shares
    quota = quotas[min(int(np.searchsorted(np.minimum(quotas, sizes).sum(axis=1), total)), len(quotas) - 1)]
    stands_for = np.maximum(sizes / quota, 1)
    due = np.random.default_rng(0).random(_STRATA) * stands_for
    samples = []
    for block, labels in zip(blocks, strata, strict=True):
        chosen = room[: _every_nth(labels.ravel(), stands_for, due, room)]
        corner = [s.start + c.start for s, c in zip(block.region, block.core(halo), strict=True)]
        points = np.column_stack(np.unravel_index(chosen, np.maximum(labels.shape, 1))) + corner
        weight = block.weight * stands_for[labels.ravel()[chosen]]
        cubes = extractor.levels(block.windows(points, (1, 1, 1)))
        rows, relief = extractor.rows(block.windows, points), extractor.reliefs(block.windows, points)
        samples.append(Anchors(points, weight, cubes.max(axis=(1, 2, 3)), cubes.min(axis=(1, 2, 3)), rows, relief))
    return joined(samples)


def _strata(block: Block, extractor: FeatureExtractor, halo: tuple[int, int, int]) -> NDArray[np.uint16]:
    core, space = block.core(halo), extractor.space
    labels = np.empty(extent(core), np.uint16)
    if labels.size:
        grey, workspace = without_padding(block.grey, extractor.padding), Workspace()
        floor = np.float32(min(space.level(space.floor), -1.0))
        for part in split(core, tile_shape(labels.shape, halo)):
            tile = space.staged(grey, part, halo, workspace)
            labelled, wanted = tile.array("strata", np.uint16), np.full(tile.shape[:2], every_vector(tile))
            relief = extractor.relief.over(tile, wanted)
            _label(tile.levels, relief[BULGE], relief[OFF_CREST], floor, labelled)
            labels[within(part, core)] = labelled
    return labels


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
