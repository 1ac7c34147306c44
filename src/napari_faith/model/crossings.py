"""A crossing is where the model's decision changes, between a voxel of the mask and its neighbour outside.

Each test of the model has a margin, such as x − θ(U), which is taken to run straight from one voxel to the next.
A place on such an edge is a share of its length, from the inner voxel. NaN says that there is none.
"""

from dataclasses import dataclass

import numpy as np

from napari_faith.typing import Bools, Doubles, Floats, Points


@dataclass(frozen=True)
class Margins:
    """Margins say by how much each voxel of a region passes each of a model's tests. It passes from 0 upwards."""

    mask: Bools
    #: A voxel is in the mask if it passes all the tests of any one of these ways.
    ways: tuple[tuple[Floats, ...], ...]

    def crossings(self, inner: Points, outer: Points) -> Doubles:
        """Return the crossing between each pair of neighbours. They need a voxel around them unless the scan ends."""
        shares = np.fmax.reduce([np.where(one <= 1, one, np.nan) for one in self._ends(inner, outer)])
        return np.where(self.mask[*inner.T] & ~self.mask[*outer.T], shares, np.nan)

    def _ends(self, inner: Points, outer: Points) -> list[Doubles]:
        """Return, for each of the `ways`, how far along each edge all its tests are passed."""
        return [np.minimum.reduce([last_passing(test, inner, outer) for test in way]) for way in self.ways]


@dataclass(frozen=True)
class DrawnMargins(Margins):
    """These margins end with the network's test, which says on which edge a surface lies, and only roughly where.

    So on the slope of a step, the surface is put at half its height. `above_half` is NaN anywhere else.
    """

    above_half: Floats

    def _ends(self, inner: Points, outer: Points) -> list[Doubles]:
        *others, drawn = (last_passing(test, inner, outer) for test in self.ways[-1])
        first, last = (self.above_half[*ends.T].astype(np.float64) for ends in (inner, outer))
        with np.errstate(invalid="ignore", divide="ignore"):
            drawn = np.where(first > last, (first / (first - last)).clip(0, 1), drawn)
        return [*super()._ends(inner, outer)[:-1], np.minimum.reduce([*others, drawn])]


def last_passing(margin: Floats, inner: Points, outer: Points) -> Doubles:
    """Return how far along each edge a test is passed, or infinity if both ends pass."""
    first, last = (margin[*ends.T].astype(np.float64) for ends in (inner, outer))
    with np.errstate(invalid="ignore", divide="ignore"):
        # A voxel just at the threshold gets tiny shares, whose ratio still says on which side it falls off faster.
        return np.where(first >= 0, np.where(last >= 0, np.inf, (first + 1e-30) / (first - last + 1e-30)), np.nan)
