"""Lang and Sauer's fit regresses the threshold that is best for each seed's window on its features."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.features.space import FeatureSpace
from napari_faith.inputs.settings import Settings
from napari_faith.solver import tuning
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Bools, Doubles, DType, Voxels

FEATURES: tuple[str, ...] = ("ridge", "tube")
SIZE = 5


class Problem(NamedTuple):
    """A regression in which Fβ should come close to the targets, subject to Cβ ≤ b."""

    F: Doubles
    targets: Doubles
    C: Doubles
    b: Doubles


def fit(problem: Problem, space: FeatureSpace, settings: Settings) -> tuning.TunedFit:
    found = tuning.fit(*problem, lam=settings.lam, mu=settings.mu, workers=available_cpus())
    return found._replace(beta=space.sign * found.beta)


def problem_of(
    windows: Voxels,
    features: Doubles,
    wanted: Bools,
    space: FeatureSpace,
    seen: tuple[float, float],
) -> Problem:
    """Set up the regression for seeds with these `windows` and `features`, in a scan whose range is `seen`.

    The paper has include seeds only. One that is not `wanted` asks for the global threshold, or, if that takes
    it in, for one just above its own value.
    """
    low, high = _valid_thresholds(windows.dtype, space, seen)
    # From here on the foreground is bright, as in the paper.
    threshold, grey = space.sign * space.threshold, space.sign * space.grey(windows)
    centres = grey.reshape(len(grey), -1)[:, grey[0].size // 2]
    best = np.array([minimum_cross_entropy(window, floor=low) for window in grey])
    targets = np.where(wanted, best, np.maximum(threshold, centres + space.noise)) - threshold
    bounds = np.repeat([threshold - low, high - threshold], len(features))
    return Problem(features, targets, np.vstack([-features, features]), bounds)


def _valid_thresholds(dtype: DType, space: FeatureSpace, seen: tuple[float, float]) -> tuple[float, float]:
    """Return the paper's [0, W], with the background's level as the 0 of scans that have no natural one."""
    if space.dark:
        return -space.floor, -(np.iinfo(dtype).min if dtype.kind in "iu" else min(seen[0], space.threshold))
    highest = np.iinfo(dtype).max if dtype.kind in "iu" else max(seen[1], space.threshold)
    return 0.0 if dtype.kind == "u" else space.floor, highest


def minimum_cross_entropy(window: ArrayLike, *, floor: float) -> float:
    """Find Li and Lee's minimum-cross-entropy threshold, by trying every split of the window's values.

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
