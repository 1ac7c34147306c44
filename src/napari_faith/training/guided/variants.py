"""Variants of a seed: its window turned, shifted and made brighter, as the same wall looks in other places.

Careful clicks all land on the middle of a wall, often where it runs along an axis and is equally faint. From these
alone the rule would learn to find such places, and no others.
"""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_faith.features.relief import LOW, SOFT
from napari_faith.features.space import without_padding
from napari_faith.inputs.points import as_tuples
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Doubles, Floats, Points

COUNT = 6
#: Each takes the axes to diagonals of the cube's faces, or near to those of the cube.
_TURNS = Rotation.from_rotvec(np.r_[45 * np.eye(3), 36 * (1 - np.eye(3))], degrees=True).as_matrix()
#: In voxels. A wall that passes farther from a voxel's centre belongs to the next one.
_SHIFTS = 0.4 * np.r_[1 - 2 * np.eye(3), 2 * np.eye(3) - 1]
#: A thicker wall is brighter. These are shares of the way to the threshold, or to twice the contrast if that is nearer.
_BRIGHTENINGS = (0, 0.5, 0.25, 0.5, 0.25, 0)


class VariantStore:
    """Keeps the variants of the seeds last asked for, since a click adds only one."""

    def __init__(self, sample: ScanSample) -> None:
        self._sample = sample
        self._known: dict[Hashable, Floats] = {}

    def rows(self, extractor: FeatureExtractor, points: Points) -> Floats:
        """(n, variant, column), like `FeatureExtractor.rows`."""
        keys = [(extractor.key, point) for point in as_tuples(points)]
        if new := [i for i, key in enumerate(keys) if key not in self._known]:
            self._known.update(zip((keys[i] for i in new), _rows(self._sample, extractor, points[new]), strict=True))
        self._known = {key: self._known[key] for key in keys}
        return np.array([self._known[key] for key in keys])


def _rows(sample: ScanSample, extractor: FeatureExtractor, points: Points) -> Floats:
    space, aspect = extractor.space, np.array(extractor.space.aspect)
    radius = tuple(math.ceil(np.linalg.norm(space.halo * aspect) / length) + 1 for length in aspect)
    patches = space.grey(without_padding(sample.windows(points, radius), extractor.padding))
    splines = np.array([ndimage.spline_filter(patch) for patch in patches])
    low, soft = extractor.reliefs(sample.windows, points)[:, [LOW, SOFT]].T.astype(float).reshape(2, -1, 1, 1, 1)
    above = splines - (space.threshold + space.sign * space.noise * low)
    room = above * np.clip(-soft / np.maximum(soft - low, 1), 0, 1)
    variants = (
        partial(_resampled, splines + share * room, turn * aspect / aspect[:, None], shift)
        for turn, shift, share in zip(_TURNS, _SHIFTS, _BRIGHTENINGS, strict=True)
    )
    return np.stack([extractor.rows(windows, np.arange(len(points))[:, None]) for windows in variants], axis=1)


def _resampled(splines: Doubles, turn: Doubles, shift: Doubles, numbers: Points, halo: tuple[int, ...]) -> Doubles:
    """The windows of the seeds with these `numbers`."""
    shape, offset = [2 * h + 1 for h in halo], np.array(splines[0].shape) // 2 + shift - turn @ halo
    resample = partial(ndimage.affine_transform, offset=offset, output_shape=shape, mode="mirror", prefilter=False)
    return np.stack([resample(splines[number], turn) for number in numbers[:, 0]])
