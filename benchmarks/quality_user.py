"""A simulated user, who looks at a mask and clicks where it is wrong."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.quality_measures import Measures, errors, measure
from benchmarks.quality_scans import Scan

#: Makes a mask from include and exclude seeds.
Method = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The user looks at the mask after so many clicks in all.
CLICKS = (20, 30, 40, 50, 80, 120, 160, 200)


class Look(NamedTuple):
    mask: np.ndarray
    include: np.ndarray
    exclude: np.ndarray


def first_clicks(scan: Scan, count: int, user: int = 0) -> np.ndarray:
    """Random voxels that the global threshold misses."""
    missed = np.argwhere(errors(scan.global_mask, scan.truth) & scan.truth)
    return np.random.default_rng(user).permutation(missed)[:count]


def looks(method: Method, scan: Scan, user: int, *, sloppy: bool = False) -> Iterator[Look]:
    """After each of `CLICKS`, or fewer if no error is left. A `sloppy` hand lands up to a voxel off in its slice."""
    rng, kinds = np.random.default_rng([user, 1]), {}
    aimed = first_clicks(scan, CLICKS[0], user)
    for more in np.diff(CLICKS, append=CLICKS[-1]):
        if len(aimed):
            landed = aimed + rng.integers(-1, 2, aimed.shape) * (0, sloppy, sloppy)
            kinds.update(zip(map(tuple, landed), scan.truth[*aimed.T], strict=True))
            clicks, wanted = np.array(list(kinds)), np.array(list(kinds.values()))
            look = Look(method(clicks[wanted], clicks[~wanted]), clicks[wanted], clicks[~wanted])
            aimed = rng.permutation(np.argwhere(errors(look.mask, scan.truth)))[:more]
        yield look


def typical(method: Method, scan: Scan, after: Sequence[int], *, users: int, sloppy: bool) -> list[Measures]:
    """The median over the users, `after` each of some numbers of clicks."""
    rounds = CLICKS[: CLICKS.index(max(after)) + 1]
    runs = [zip(rounds, looks(method, scan, user, sloppy=sloppy), strict=False) for user in range(users)]
    measured = [[measure(mask, scan, *seeds) for clicks, (mask, *seeds) in run if clicks in after] for run in runs]
    return [Measures(*row) for row in np.median(measured, axis=0)]
