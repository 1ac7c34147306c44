"""What can be wrong with a mask, given the right one."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import euler_number

from benchmarks.quality_scans import Scan

#: Nothing counts this near to the border, where the paper's method leaves the mask empty.
_INNER = (slice(5, -5),) * 3
_ALL_NEIGHBOURS = np.ones((3, 3, 3))


class Measures(NamedTuple):
    """docs/quality.md defines them."""

    gross: float
    repair: float
    volume: float
    leaks: float
    specks: float
    ignored: float


def errors(mask: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Where one is set and the other is not, nor anywhere within a voxel."""
    found = np.zeros(truth.shape, bool)
    for one, other in ((truth, mask > 0), (mask > 0, truth)):
        found[_INNER] |= (one & ~ndimage.maximum_filter(other, size=3))[_INNER]
    return found


def tunnels(mask: np.ndarray) -> int:
    """The Euler number is parts − tunnels + cavities."""
    solid = np.pad(mask > 0, 1)
    parts, spaces = ndimage.label(solid, _ALL_NEIGHBOURS)[1], ndimage.label(~solid)[1]
    return int(parts + (spaces - 1) - euler_number(solid, connectivity=3))


def blocked_canals(mask: np.ndarray, scan: Scan) -> int:
    """Those whose box has no free way from its first slice to its last."""
    ways = (ndimage.label(mask[box] == 0)[0] for box in scan.canals)
    return sum(not np.intersect1d(way[0], way[-1]).any() for way in ways)


def measure(mask: np.ndarray, scan: Scan, include: np.ndarray, exclude: np.ndarray) -> Measures:
    mask = mask > 0
    added, due = ((some & ~scan.global_mask)[_INNER] for some in (mask, scan.truth))
    blocked = blocked_canals(mask, scan)
    extra_tunnels = tunnels(mask[_INNER]) + blocked - tunnels(scan.truth[_INNER])
    parts, count = ndimage.label(mask[_INNER], _ALL_NEIGHBOURS)
    return Measures(
        gross=errors(mask, scan.truth).sum(),
        repair=2 * (added & due).sum() / (added.sum() + due.sum()),
        volume=100 * (added.sum() - due.sum()) / scan.truth[_INNER].sum(),
        leaks=max(extra_tunnels, 0) + blocked if scan.walled else np.nan,
        specks=count - np.count_nonzero(np.unique(parts[scan.truth[_INNER]])),
        ignored=np.count_nonzero(~mask[*include.T]) + np.count_nonzero(mask[*exclude.T]),
    )
