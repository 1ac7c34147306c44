"""The threshold that suits one window best, which training takes as the target for its seed."""

import math

import numpy as np
from numpy.typing import ArrayLike


def minimum_cross_entropy(window: ArrayLike, *, floor: float) -> float:
    """Li and Lee's minimum-cross-entropy threshold, found by trying every split of the window's values.

    Values are measured from `floor`, and those below it count as the floor. The result lies midway between
    the two classes, so `window >= result` is the bright one. NaN and infinite values are left out.
    A window that cannot be split gives its one value (the floor, if that is higher), and one with no
    finite value gives the floor.
    """
    values = np.asarray(window, np.float64).ravel()
    levels, counts = np.unique(np.maximum(values[np.isfinite(values)], floor), return_counts=True)
    if len(levels) < 2:
        return float(levels[0] if len(levels) else floor)

    # Replacing each class by its mean m costs Σ x log(x / m), of which only −Σ x log m depends on the split.
    # Far above the floor that sum is huge and its changes are tiny. Taking m relative to the overall mean,
    # and adding the terms Σ (m − mean), which cancel, leaves a small non-negative gain for each class.
    mean = float(np.average(levels - floor, weights=counts))
    offsets = counts * ((levels - floor - mean) / mean)
    dark = np.cumsum(counts)[:-1], np.cumsum(offsets)[:-1]
    bright = np.cumsum(counts[::-1])[-2::-1], np.cumsum(offsets[::-1])[-2::-1]
    gain = np.zeros(len(levels) - 1)
    for count, total in (dark, bright):
        excess = np.maximum(total / count, math.nextafter(-1, 0))
        gain += count * ((1 + excess) * np.log1p(excess) - excess)

    split = int(gain.argmax())
    below, above = float(levels[split]), float(levels[split + 1])
    return max(below / 2 + above / 2, math.nextafter(below, math.inf))
