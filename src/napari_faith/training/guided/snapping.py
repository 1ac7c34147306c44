"""Moving an include seed that plainly missed a thin structure onto it.

A seed that might be meant as it lies is never moved, since its voxel must end up as asked.
"""

import numpy as np

from napari_faith.features.relief import LOW, OFF_CREST, SOFT
from napari_faith.features.space import without_padding
from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.inputs.points import are_among
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Points
from napari_faith.volume.regions import are_inside, whole

#: A voxel below this share of the height of the crest beside it holds next to nothing of that structure.
_MISSED = 0.3
#: A crest must stand this many noise levels above its background for that to be certain.
_CLEAR = 8.0
#: Crest voxels above this share of the highest one's height are as good, and the nearest is taken.
_AS_GOOD = 0.8
#: Staying in the slice keeps the marker in sight.
_DISTANCES = OFFSETS**2 @ (3, 1, 1)


def snap(sample: ScanSample, extractor: FeatureExtractor, points: Points, *, barred: Points) -> Points:
    """Where each of `points` is meant, unless that voxel is `barred`. Snapping the result again changes nothing."""
    relief = extractor.reliefs(sample.windows, points, around=True)
    foot = relief[:, CENTRE, LOW, None]
    levels = extractor.levels(sample.windows(points, (1, 1, 1))).reshape(-1, len(OFFSETS))
    on_crest = (relief[..., OFF_CREST] <= 1) & are_inside(points[:, None] + OFFSETS, whole(sample.shape))
    heights = np.where(on_crest, relief[..., SOFT] - foot, 0)
    good = heights >= _AS_GOOD * heights.max(axis=1, keepdims=True, initial=0)
    choice = np.where(good, _DISTANCES, np.inf).argmin(axis=1)
    height, own = (levels - foot)[np.arange(len(points)), choice], (levels - foot)[:, CENTRE]
    # A seed that touches the global mask asks for that mask to grow.
    moves = on_crest.any(axis=1) & ~on_crest[:, CENTRE] & (levels < 0).all(axis=1)
    moves &= (height > _CLEAR) & (own < _MISSED * height) & (heights.max(axis=1, initial=0) > 0)
    grey = without_padding(sample.windows(points, (0, 0, 0)).ravel(), extractor.padding)
    moves &= np.isfinite(grey) & ~are_among(points + OFFSETS[choice], barred)
    return np.asarray(points + OFFSETS[choice] * moves[:, None])
