"""Local corrections: each seed that the linear rule gets wrong moves the threshold of similar voxels near it.

Corrections belong to the scan that was clicked, which they recognise by its shape and a few of its voxels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from napari_faith.compiler import LANES, Array, Value, Variable, as_long_as, kernel, maximum, span, sqrt, when, where
from napari_faith.model.scan_signature import ScanSignature
from napari_faith.typing import Doubles, Floats, Points, Region
from napari_faith.volume.regions import bounds

#: A correction ends so many voxels from its seed, along the finest axis: about what the eye takes in at a click.
REACH = 20.0
#: So many numbers describe a voxel.
DESCRIPTORS = 3
#: The columns of `amounts`. The first two lower the threshold, for voxels below and above the global one.
#: The third makes the drawing more ready to take a voxel of a wall.
BELOW, ABOVE, DRAWING = range(3)

#: The squared difference in descriptors from which a voxel is simply unlike a seed.
_UNLIKE = 16.0


@dataclass(frozen=True, eq=False)
class LocalCorrections:
    """A correction is a row of `points`, `descriptors` and `amounts`. Descriptors `tolerance` apart match by 60 %."""

    scan: ScanSignature
    tolerance: float
    points: Points
    descriptors: Floats
    amounts: Floats
    reach: float = REACH

    def near(self, place: Region, aspect: Sequence[float]) -> "LocalCorrections | None":
        """Return the corrections that reach a box of the scan, with their points counted from its corner."""
        first, stop = bounds(place)
        apart = (np.clip(self.points, first, stop - 1) - self.points) * aspect
        if not (near := (apart**2).sum(axis=1) < self.reach**2).any():
            return None
        return replace(
            self, points=self.points[near] - first, descriptors=self.descriptors[near], amounts=self.amounts[near]
        )

    def at(self, points: Points, levels: Floats, descriptors: Floats, aspect: Sequence[float]) -> tuple[Floats, Floats]:
        """Return by how much the threshold falls, and the drawing is helped, at some voxels that are sorted along z."""
        count, steps = len(points), np.divide(aspect, self.reach).astype(np.float32)
        voxels, sums = (np.zeros((rows, count + LANES), np.float32) for rows in (4 + DESCRIPTORS, 2))
        voxels[:3, :count], voxels[3, :count], voxels[4:, :count] = points.T, levels, descriptors
        spans = np.searchsorted(points[:, 0], self.points[:, :1] + np.array([-1, 1]) / steps[0])
        corrections = np.column_stack([self.points, self.descriptors, self.amounts]).astype(np.float32)
        _add(corrections, spans, steps, 1 / self.tolerance, voxels, sums)
        return sums[0, :count], sums[1, :count]


def least_amounts(places: Doubles, descriptors: Floats, signs: Doubles, needs: Doubles, slack: float) -> Doubles:
    """Find the a ≥ 0 that minimises ½ aᵀ(K + slack · I)a − aᵀ`needs`, where K is the seeds' likeness times `signs`.

    So each seed gets what it needs from its own correction and the others', but for `slack` times its own amount.
    `places` are in units of the reach and sorted along z, and `descriptors` in units of the tolerance. Coordinate
    descent needs no matrix, which for a dense stroke of seeds would not be sparse.
    """
    amounts, spans = np.zeros(len(needs)), np.searchsorted(places[:, 0], places[:, :1] + [-1, 1])
    _descend(np.ascontiguousarray(np.column_stack([places, descriptors, signs])), spans, slack, needs.copy(), amounts)
    return amounts


def _squared(differences: Iterable[Value]) -> Value:
    return reduce(add, (difference * difference for difference in differences))


def _likeness(square: Value, unlike: Value) -> Value:
    """Return a voxel's likeness to a seed, from their squared distances in space, over the reach, and in descriptors.

    The first factor is Wendland's function. Like a Gaussian it is a kernel, but it ends.
    """
    far, decay = sqrt(square), unlike * (-0.5 / 16)
    near, alike = (1 - far) * (1 - far), decay * (1 / 8) + 1
    for term in range(7, 0, -1):  # the series of exp(−unlike / 2), for its 16th root
        alike = alike * decay * (1 / term) + 1
    for _ in range(4):
        alike = alike * alike
    return where((square < 1) & (unlike < _UNLIKE), near * near * (4 * far + 1) * alike, 0)


@kernel
def _add(corrections: Array, spans: Array, steps: Array, scale: Value, voxels: Array, sums: Array) -> None:
    """Add each correction to the `sums` of the voxels in its span, outside which it reaches none."""
    for i in span(corrections.shape[0]):
        below, above, drawing = (corrections[i, 3 + DESCRIPTORS + column] for column in (BELOW, ABOVE, DRAWING))
        for j in span(spans[i, 0], spans[i, 1], LANES):
            square = _squared((voxels.load((k, j)) - corrections[i, k]) * steps[k] for k in range(3))
            with when((square < 1).any()):
                unlike = _squared((voxels.load((4 + k, j)) - corrections[i, 3 + k]) * scale for k in range(DESCRIPTORS))
                likeness = _likeness(square, unlike)
                sums.store((0, j), sums.load((0, j)) + likeness * where(voxels.load((3, j)) < 0, below, above))
                sums.store((1, j), sums.load((1, j)) + likeness * drawing)


@kernel
def _descend(seeds: Array, spans: Array, slack: Value, lacks: Array, amounts: Array) -> None:
    work, before, sign = Variable(0), Variable(-1), 3 + DESCRIPTORS
    # The limit is a few seconds, which only thousands of seeds that contradict each other use up.
    with as_long_as(lambda: (before < work) & (work < 200_000_000)):
        before.set(work)
        for i in span(seeds.shape[0]):
            step = maximum(lacks[i] / (1 + slack), -amounts[i])
            with when(abs(step) >= 1e-3):
                work += spans[i, 1] - spans[i, 0] + 100
                amounts[i] += step
                lacks[i] -= slack * step
                for j in span(spans[i, 0], spans[i, 1]):
                    square = _squared(seeds[i, k] - seeds[j, k] for k in range(3))
                    with when(square < 1):
                        unlike = _squared(seeds[i, k] - seeds[j, k] for k in range(3, sign))
                        lacks[j] -= step * seeds[i, sign] * seeds[j, sign] * _likeness(square, unlike)
