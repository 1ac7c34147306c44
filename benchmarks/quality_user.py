"""A simulated user, who looks at a mask and clicks where it is wrong."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from benchmarks.quality_scans import Scan

#: Makes a mask from include and exclude seeds.
Method = Callable[[np.ndarray, np.ndarray], np.ndarray]

CLICKS = (20, 30, 40, 50)
_BORDER = 5


def errors(mask: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Where one is set and the other is not, nor anywhere within a voxel. The border does not count."""
    found = np.zeros(truth.shape, bool)
    inner = tuple(slice(_BORDER, n - _BORDER) for n in truth.shape)
    for one, other in ((truth, mask > 0), (mask > 0, truth)):
        found[inner] |= (one & ~ndimage.maximum_filter(other, size=3))[inner]
    return found


def first_clicks(scan: Scan, count: int, user: int = 0) -> np.ndarray:
    """Random voxels that the global threshold misses."""
    missed = np.argwhere(errors(scan.global_mask, scan.truth) & scan.truth)
    return np.random.default_rng(user).permutation(missed)[:count]


def masks(method: Method, scan: Scan, user: int, *, sloppy: bool) -> Iterator[np.ndarray]:
    """The mask after each of `CLICKS`. A `sloppy` hand lands up to a voxel off, within the slice."""
    rng = np.random.default_rng([user, 1])
    aimed = first_clicks(scan, CLICKS[0], user)
    clicks = np.empty((0, 3), int)
    for total in (*CLICKS[1:], CLICKS[-1]):
        slips = rng.integers(-1, 2, (len(aimed) - len(clicks), 3)) * (0, sloppy, sloppy)
        clicks = np.vstack([clicks, aimed[len(clicks) :] + slips])
        wanted = scan.truth[*aimed.T]
        mask = method(clicks[wanted], clicks[~wanted])
        yield mask
        wrong = rng.permutation(np.argwhere(errors(mask, scan.truth)))
        aimed = np.vstack([aimed, wrong[: total - len(aimed)]])
