"""The range, background and noise of a scan's grey values."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError, warn
from napari_faith.features.space import global_mask
from napari_faith.features.window import CENTRE
from napari_faith.training.sampling.scan_sample import Block, ScanSample, grey_range
from napari_faith.typing import Bools
from napari_faith.volume.regions import are_inside, corner

_CELL = 16
_PROBES = 20_000
#: A scan of up to this many voxels is searched whole before a threshold is refused.
_SEARCHED_VOXELS = 2**32


class GreyLevels(NamedTuple):
    noise: float
    floor: float
    #: How bright the material is where blur has not dimmed it.
    peak: float


def check_threshold(sample: ScanSample, threshold: float, seen: tuple[float, float]) -> None:
    """Refuse a threshold outside the scan's range, of which `seen` is the part known so far."""
    low, high = seen
    if not sample.is_whole and not low <= threshold <= high:
        dtype = np.dtype(sample.scan.dtype)
        if dtype.kind in "iu" and not np.iinfo(dtype).min <= threshold <= np.iinfo(dtype).max:
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        elif math.prod(sample.shape) > _SEARCHED_VOXELS:
            message = f"The threshold {threshold:g} lies outside the sampled grey values, {low:g} to {high:g}."
            return warn(message)
        else:
            for part in sample.everything():
                least, greatest = grey_range([part])
                low, high = min(low, least), max(high, greatest)
                if low <= threshold <= high:
                    break
    if low > high:
        raise FaithError("The scan holds no finite grey value.")
    if not low <= threshold <= high:
        raise FaithError(
            f"The threshold {threshold:g} lies outside the scan's range, {low:g} to {high:g}. "
            "Give it in the scan's own grey values."
        )
    return None


def measure(blocks: list[Block], threshold: float, sign: int, *, everywhere: bool = False) -> GreyLevels:
    """Return the noise, the background's grey value, and the material's where blur has not dimmed it.

    By default they are measured along the foreground's surface, so that no amount of air elsewhere changes them.
    """
    rng = np.random.default_rng(0)
    cells = [] if everywhere else [_surface_cells(block, threshold, sign) for block in blocks]
    if not any(map(len, cells)):
        cells = [np.argwhere(np.ones(-(-np.array(block.grey.shape) // _CELL))) for block in blocks]
    total, probes = sum(map(len, cells)), []
    for block, found in zip(blocks, cells, strict=True):
        if count := math.ceil(_PROBES * len(found) / total):
            points = rng.choice(found, count) * _CELL + rng.integers(_CELL, size=(count, 3))
            points = points[are_inside(points, block.core((1, 1, 1)))]
            probes.append(block.windows(points + corner(block.region), (1, 1, 1)).reshape(-1, 27))
    windows = sign * np.concatenate(probes).astype(np.float64)
    windows = windows[np.isfinite(windows).all(axis=1)]
    if not len(windows):
        return GreyLevels(abs(threshold) * 1e-3 or 1.0, threshold, threshold)

    # Padding outside the field of view is one value, below all the rest.
    unpadded = windows[windows.min(axis=1) > windows.min()]
    if not len(unpadded) or np.quantile(unpadded[:, CENTRE], 0.01) >= sign * threshold:
        unpadded = windows
    floor = min(float(np.quantile(unpadded[:, CENTRE], 0.01)), sign * threshold)
    # The lower quartile of |normal noise| is 0.32 σ; higher quantiles would measure the structure.
    residuals = np.abs(unpadded[:, CENTRE] - unpadded.mean(axis=1))
    noise = float(np.quantile(residuals, 0.25)) / 0.32
    contrast = (sign * threshold - floor) or float(np.ptp(windows)) or abs(threshold) or 1.0
    inside = unpadded[unpadded[:, CENTRE] >= sign * threshold, CENTRE]
    peak = float(np.quantile(inside, 0.9)) if len(inside) else sign * threshold
    return GreyLevels(max(noise, contrast / 200), sign * floor, sign * peak)


def _surface_cells(block: Block, threshold: float, sign: int) -> NDArray[np.int64]:
    inside = global_mask(block.grey, threshold, dark=sign < 0)
    return np.argwhere(_in_any_voxel(inside) & _in_any_voxel(~inside))


def _in_any_voxel(found: Bools) -> Bools:
    for axis in range(3):
        slabs = np.split(found, range(_CELL, found.shape[axis], _CELL), axis)
        found = np.stack([slab.any(axis) for slab in slabs], axis)
    return found
