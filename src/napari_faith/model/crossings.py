"""Where, between a voxel of the mask and its neighbour outside, the model's decision changes.

Each test of the model has a margin, such as x − θ(U), which is taken to run straight from one voxel to the next.
A place on such an edge is a share of its length, from the inner voxel. NaN says that there is none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_faith.typing import Bools, Doubles, Floats, Points


class Drawn(NamedTuple):
    """The margins of what a guided model adds to the global mask."""

    found: Floats
    lifted: Floats
    #: The scan without its noise, and how steep that may be at half a voxel from a crest.
    soft: Floats
    steepest: Floats
    on_crest: Bools


@dataclass(frozen=True)
class Margins:
    """Of the voxels of a region, in levels. A test is passed from 0 upwards."""

    mask: Bools
    #: That of the linear rule, or for a guided model of the global threshold, where the rule does not raise it.
    kept: Floats
    drawn: Drawn | None = None

    def crossings(self, inner: Points, outer: Points) -> Doubles:
        """For pairs of neighbours, which need a further voxel around them unless the scan ends there."""
        shares = _last_passing(self.kept, inner, outer)
        if drawn := self.drawn:
            shaped = np.fmax(_last_passing(drawn.lifted, inner, outer), _edge_of_crest(drawn, inner, outer))
            added = np.minimum(_last_passing(drawn.found, inner, outer), shaped)
            shares = np.fmax(shares, np.where(added <= 1, added, np.nan))
        return np.where(self.mask[*inner.T] & ~self.mask[*outer.T] & (shares <= 1), shares, np.nan)


def _last_passing(margin: Floats, inner: Points, outer: Points) -> Doubles:
    """Infinite if both ends pass."""
    first, last = (margin[*ends.T].astype(np.float64) for ends in (inner, outer))
    with np.errstate(invalid="ignore", divide="ignore"):
        # A voxel just at the threshold gets tiny shares, whose ratio still says on which side it falls off faster.
        return np.where(first >= 0, np.where(last >= 0, np.inf, (first + 1e-30) / (first - last + 1e-30)), np.nan)


def _edge_of_crest(drawn: Drawn, inner: Points, outer: Points) -> Doubles:
    """Where the slope, which changes along the edge as the curvature says, grows too steep for a crest."""
    last, step = np.subtract(drawn.soft.shape, 1), outer - inner

    def soft(offset: Points) -> Doubles:
        points = np.abs(last - np.abs(last - inner - offset)).clip(max=last)  # mirrored at the border
        return np.asarray(drawn.soft[*points.T], np.float64)

    slope, change = np.empty((2, 3, len(inner)))
    for axis, along in enumerate(np.eye(3, dtype=np.int64)):
        slope[axis] = (soft(along) - soft(-along)) / 2
        is_own = step[:, axis] != 0
        side = np.where(is_own[:, None], 0, step)
        twist = (soft(side + along) - soft(side - along) - soft(along - side) + soft(-side - along)) / 4
        change[axis] = np.where(is_own, step[:, axis] * (soft(along) + soft(-along) - 2 * soft(0 * along)), twist)
    square, mixed = (change**2).sum(axis=0), (slope * change).sum(axis=0)
    spare = drawn.steepest[*inner.T].astype(np.float64) ** 2 - (slope**2).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = ((np.sqrt(np.maximum(mixed**2 + square * spare, 0)) - mixed) / square).clip(0, 1)
    return np.where(drawn.on_crest[*inner.T], np.where(drawn.on_crest[*outer.T], np.inf, shares), np.nan)
