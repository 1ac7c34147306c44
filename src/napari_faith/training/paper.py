"""Lang and Sauer's fit: regress the thresholds that are best for each seed's window on its features."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.space import FeatureSpace
from napari_faith.inputs.settings import Settings
from napari_faith.solver import tuning
from napari_faith.system.resources import available_cpus
from napari_faith.training.targets import minimum_cross_entropy

FEATURES: tuple[str, ...] = ("ridge", "tube")
SIZE = 5


def fit(
    windows: NDArray[Any],
    features: NDArray[np.float64],
    wanted: NDArray[np.bool_],
    space: FeatureSpace,
    settings: Settings,
    seen: tuple[float, float],
) -> NDArray[np.float64]:
    """β, for seeds with these `windows` and `features`, in a scan whose values are `seen` to span a range.

    The paper has include seeds only. One that is not `wanted` asks for the global threshold, or, if that takes
    it in, for one just above its own value.
    """
    low, high = _valid_thresholds(windows.dtype, space, seen)
    # From here on the foreground is bright, as in the paper.
    threshold, grey = space.sign * space.threshold, space.sign * space.grey(windows)
    centres = grey.reshape(len(grey), -1)[:, grey[0].size // 2]
    best = np.array([minimum_cross_entropy(window, floor=low) for window in grey])
    targets = np.where(wanted, best, np.maximum(threshold, centres + space.noise)) - threshold
    polytope = np.vstack([-features, features]), np.repeat([threshold - low, high - threshold], len(features))
    found = tuning.fit(features, targets, *polytope, lam=settings.lam, mu=settings.mu, workers=available_cpus())
    return space.sign * found.beta


def _valid_thresholds(dtype: np.dtype[Any], space: FeatureSpace, seen: tuple[float, float]) -> tuple[float, float]:
    """The paper's [0, W], with the background's level as the 0 of scans that have no natural one."""
    if space.dark:
        return -space.floor, -(np.iinfo(dtype).min if dtype.kind in "iu" else min(seen[0], space.threshold))
    highest = np.iinfo(dtype).max if dtype.kind in "iu" else max(seen[1], space.threshold)
    return 0.0 if dtype.kind == "u" else space.floor, highest
