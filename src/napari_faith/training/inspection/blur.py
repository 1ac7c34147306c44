"""The scanner's blur, measured at the edges of the global mask.

A step that is blurred by a Gaussian of width σ has the greatest slope height / (√(2π) σ).
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_faith.features.space import FeatureSpace, global_mask
from napari_faith.model.network import LEAST_BLUR, MOST_BLUR
from napari_faith.training.sampling.scan_sample import Block
from napari_faith.typing import Bools, Doubles

#: That of a well sampled reconstruction, for a scan that shows no edge.
USUAL_BLUR = 0.8
_EDGES, _LEAST_EDGES = 6_000, 30
#: An edge is followed for this many voxels each way, which is nearly three times the greatest blur.
_LENGTH = 8
#: Only the edges above this quantile of height count, as low ones belong to thin walls, which look sharper than they
#: are. Of those, only the ones above this quantile of facing the axis squarely.
_BEST = 0.7


def measure_blur(blocks: Sequence[Block], space: FeatureSpace) -> float | None:
    """Return the blur in voxels, as the geometric mean of the axes, or None if the blocks hold too few edges.

    It is measured at the edges of the global mask. A step that is blurred by a Gaussian of width σ has the greatest
    slope height / (√(2π) σ).
    """
    inside = [global_mask(block.grey, space.threshold, dark=space.dark) for block in blocks]
    widths = [_width(space.sign * _profiles(blocks, inside, axis)) for axis in range(3)]
    if not (known := [min(max(width, LEAST_BLUR), MOST_BLUR) for width in widths if width]):
        return None
    return round(float(math.prod(known) ** (1 / len(known))), 2)


def _profiles(blocks: Sequence[Block], inside: list[Bools], axis: int) -> Doubles:
    """Return (n, 2 · length, 3, 3) bundles of lines along `axis`, which enter the mask at their middle."""
    views = [(np.moveaxis(b.grey, axis, 0), np.moveaxis(mask, axis, 0)) for b, mask in zip(blocks, inside, strict=True)]
    crossings = [np.flatnonzero(mask[1:] != mask[:-1]) for _, mask in views]
    share = min(_EDGES / max(sum(map(len, crossings)), 1), 1)
    profiles = []
    for (grey, mask), found in zip(views, crossings, strict=True):
        chosen = found[np.linspace(0, len(found), math.ceil(share * len(found)), endpoint=False).astype(int)]
        along, one, other = (i[:, None, None, None] for i in np.unravel_index(chosen, mask.shape))
        steps, across = np.arange(1 - _LENGTH, _LENGTH + 1)[:, None, None], np.arange(-1, 2)
        index = along + np.where(mask[along, one, other], 1 - steps, steps), one + across[:, None], other + across
        profiles.append(grey[*(np.clip(i, 0, n - 1) for i, n in zip(index, grey.shape, strict=True))])
    joined = np.concatenate(profiles).astype(np.float64)
    return np.asarray(joined[np.isfinite(joined).all(axis=(1, 2, 3))])


def _width(profiles: Doubles) -> float | None:
    if len(profiles) < _LEAST_EDGES:
        return None
    middle = _LENGTH - 1
    # The mean of a bundle tells where the edge is, so that the noise of its central line selects nothing.
    steps, guide = np.diff(profiles[:, :, 1, 1]), np.diff(profiles.mean(axis=(2, 3)))
    inwards, outwards = (
        np.logical_and.accumulate(part > 0, 1) for part in (guide[:, middle:], guide[:, middle - 1 :: -1])
    )
    rising = np.c_[outwards[:, ::-1], inwards]
    heights = (steps * rising).sum(axis=1)
    slopes = steps[np.arange(len(steps)), (guide * rising).argmax(axis=1)]
    edge = profiles[:, middle : middle + 2]
    sideways = np.hypot(*((edge.take(2, axis) - edge.take(0, axis)).mean(axis=(1, 2)) / 2 for axis in (2, 3)))
    with np.errstate(divide="ignore", invalid="ignore"):
        facing = np.nan_to_num(guide[:, middle] / np.hypot(guide[:, middle], sideways))
    best = heights >= np.quantile(heights, _BEST)
    best &= (facing >= np.quantile(facing[best], _BEST)) & (slopes > 0)
    if not best.any():
        return None
    return float(np.median(heights[best] / slopes[best] * facing[best]) / math.sqrt(2 * math.pi))
