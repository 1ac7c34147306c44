"""Anchors: voxels that nobody clicked, which hold the threshold still away from the seeds.

Drawn uniformly they would nearly all be air. So voxels are sorted into strata by grey value, by contrast to
their surroundings and by lying on a crest. Each stratum gets its share, and each anchor records how many voxels it
stands for. Rare clutter is then well covered, and more air changes nothing.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.relief import BULGE, OFF_CREST
from napari_faith.features.space import EVERY_VOXEL, without_padding
from napari_faith.features.tiles import Workspace, tile_shape
from napari_faith.model.confinement import Confinement
from napari_faith.system.jit import kernel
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
    """Voxels that each stand for `weight` others. `peak` is the highest level next to each."""

    points: Points
    weight: Doubles
    peak: Doubles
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
        keyed = {(key, *(span.start for span in block.region)): block for block in blocks}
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
    sizes = np.sum([_histogram(labels.ravel()) for labels in strata], axis=0)
    # Every stratum gives the same number, or all that it has. Crests matter most, and the global mask least.
    shares = np.where(np.arange(_STRATA) < _GREY_BINS * _CONTRAST_BINS * 2, 1.0, 0.25) * (1 + np.arange(_STRATA) % 2)
    quotas = np.geomspace(1, total, 200)[:, None] * shares
    quota = quotas[min(int(np.searchsorted(np.minimum(quotas, sizes).sum(axis=1), total)), len(quotas) - 1)]
    stands_for = np.maximum(sizes / quota, 1)
    due = np.random.default_rng(0).random(_STRATA) * stands_for
    samples = []
    for block, labels in zip(blocks, strata, strict=True):
        chosen = _every_nth(labels.ravel(), stands_for, due, 2 * total + _STRATA)
        corner = [s.start + c.start for s, c in zip(block.region, block.core(halo), strict=True)]
        points = np.column_stack(np.unravel_index(chosen, np.maximum(labels.shape, 1))) + corner
        weight = block.weight * stands_for[labels.ravel()[chosen]]
        peak = extractor.levels(block.windows(points, (1, 1, 1))).max(axis=(1, 2, 3))
        rows, relief = extractor.rows(block.windows, points), extractor.reliefs(block.windows, points)
        samples.append(Anchors(points, weight, peak, rows, relief))
    return joined(samples)


def _strata(block: Block, extractor: FeatureExtractor, halo: tuple[int, int, int]) -> NDArray[np.uint16]:
    core, space = block.core(halo), extractor.space
    labels = np.empty(extent(core), np.uint16)
    if labels.size:
        grey, workspace = without_padding(block.grey, extractor.padding), Workspace()
        floor = np.float32(min(space.level(space.floor), -1.0))
        for part in split(core, tile_shape(labels.shape, halo)):
            tile = space.stage(grey, part, halo, workspace)
            relief = extractor.relief.over(tile, halo, extent(part), EVERY_VOXEL, workspace)
            labels[within(part, core)] = _label(tile, halo, relief, extent(part)[2], floor)
    return labels


@kernel
def _label(
    tile: Floats, halo: tuple[int, int, int], relief: Floats, width: int, floor: np.float32
) -> NDArray[np.uint16]:
    labels = np.empty((relief.shape[1], relief.shape[2], width), np.uint16)
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            levels, row = tile[z + halo[0], y + halo[1], halo[2] :], labels[z, y]
            bulges, offsets = relief[BULGE, z, y], relief[OFF_CREST, z, y]
            for x in range(width):
                height = np.float32(_GREY_BINS) * (np.float32(1) - levels[x] / floor)
                grey = np.int32(min(max(height, np.float32(0)), np.float32(_GREY_BINS + _BRIGHT_BINS - 1)))
                # Squashed to (-1, 1), half of which is reached at a few noise levels.
                squashed = bulges[x] / (abs(bulges[x]) + np.float32(6))
                contrast = np.int32((squashed * np.float32(0.999) + np.float32(1)) * np.float32(_CONTRAST_BINS / 2))
                row[x] = (grey * _CONTRAST_BINS + contrast) * 2 + (offsets[x] <= np.float32(1))
    return labels


@kernel
def _histogram(labels: NDArray[np.uint16]) -> NDArray[np.int64]:
    sizes = np.zeros(_STRATA, np.int64)
    for label in labels:
        sizes[label] += 1
    return sizes


@kernel
def _every_nth(labels: NDArray[np.uint16], step: Doubles, due: Doubles, most: int) -> NDArray[np.int64]:
    """Every `step`-th voxel of each stratum. `due` counts down to the next one, from call to call."""
    chosen, count = np.empty(most, np.int64), 0
    for i in range(len(labels)):
        due[labels[i]] -= 1
        if due[labels[i]] < 0 and count < most:
            due[labels[i]] += step[labels[i]]
            chosen[count] = i
            count += 1
    return chosen[:count]
