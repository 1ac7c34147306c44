"""Mend: each seed that the linear rule gets wrong moves the threshold of voxels that are near it and look like it.

Mends belong to the scan that was clicked, which they recognise by its shape and a few of its voxels.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_faith.features.kernels import LevelRange
from napari_faith.features.relief import LOOKS
from napari_faith.inputs.points import as_tuples
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Doubles, Floats, Points, Region, Sliceable, Voxels
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import bounds, grow, shifted

#: A mend fades out at this many voxels from its seed, along the finest axis: about what the eye takes in at a click.
REACH = 14.0
#: The columns of `Mends.amounts`. The first two lower the threshold, for voxels below and above the global one.
#: Where the third sums to a half, a found voxel needs no drawing.
BELOW, ABOVE, OPENS = range(3)

_WITNESSES = 4
#: The squared difference in looks from which a voxel is simply unlike a seed.
_UNLIKE = 16.0


@dataclass(frozen=True)
class ScanSignature:
    """`digest` is that of the 3 × 3 × 3 voxels around each of the `witnesses`, whatever type they are stored in."""

    shape: tuple[int, ...]
    witnesses: tuple[tuple[int, ...], ...]
    digest: str

    @classmethod
    def of(cls, shape: tuple[int, ...], seeds: Points, windows: Callable[..., Voxels]) -> "ScanSignature":
        """`windows(points, radius)` reads the scan around points."""
        unsigned = cls(shape, as_tuples(seeds[:_WITNESSES]), "")
        cubes = zip(windows(seeds[:_WITNESSES], (1, 1, 1)), unsigned.boxes, seeds, strict=False)
        return replace(unsigned, digest=_digest(cube[shifted(box, 1 - seed)] for cube, box, seed in cubes))

    @classmethod
    def around(cls, points: Sequence[tuple[int, ...]], scan: Sliceable) -> "ScanSignature":
        unsigned = cls(tuple(scan.shape), tuple(points[:_WITNESSES]), "")
        return replace(unsigned, digest=_digest(read(scan, box) for box in unsigned.boxes))

    @property
    def boxes(self) -> list[Region]:
        return [grow(tuple(slice(i, i + 1) for i in point), (1, 1, 1), self.shape) for point in self.witnesses]

    def fits(self, *parts: Voxels) -> bool:
        """Whether these are the voxels in `boxes`."""
        return _digest(parts) == self.digest

    def is_of(self, scan: Sliceable) -> bool:
        return tuple(scan.shape) == self.shape and self.fits(*(read(scan, box) for box in self.boxes))


def _digest(parts: Iterable[Voxels]) -> str:
    with np.errstate(over="ignore"):
        values = [np.nan_to_num(np.asarray(part).astype("<f4").ravel()) + np.float32(0) for part in parts]  # no −0
    return hashlib.sha256(b"".join(part.astype("<f4").tobytes() for part in values)).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Mends:
    """A row of `points`, `looks` and `amounts` for each mend. Looks that differ by `tolerance` are 60 % alike."""

    scan: ScanSignature
    tolerance: float
    points: Points
    looks: Floats
    amounts: Floats

    def add(
        self,
        place: Region,
        aspect: Sequence[float],
        levels: Floats,
        relief: Floats,
        band: LevelRange,
        shift: Floats,
        opened: Floats,
    ) -> None:
        """Mend the voxels in `band` of the tile that lies at `place` in the scan."""
        first, stop = bounds(place)
        apart = (np.clip(self.points, first, stop - 1) - self.points) * aspect
        near = (apart**2).sum(axis=1) < REACH**2
        if near.any():
            mends = self.points[near] - first, self.looks[near], self.amounts[near]
            scales = np.divide(aspect, REACH), np.float32(1 / self.tolerance)
            _add(*mends, *scales, stop - first, levels, relief, band, shift, opened)


@inline
def _nearness(square: float) -> float:
    """Wendland's function of the squared distance over the reach. Like a Gaussian it is a kernel, but it ends."""
    far = np.sqrt(square)
    return float((1 - far) ** 4 * (4 * far + 1))


@kernel
def _add(
    points: Points,
    looks: Floats,
    amounts: Floats,
    steps: Doubles,
    scale: np.float32,
    shape: Points,
    levels: Floats,
    relief: Floats,
    band: LevelRange,
    shift: Floats,
    opened: Floats,
) -> None:
    radii = (1 / steps).astype(np.int64)
    for i in range(len(points)):
        start, stop = np.maximum(points[i] - radii, 0), np.minimum(points[i] + radii + 1, shape)
        for z in range(start[0], stop[0]):
            for y in range(start[1], stop[1]):
                across = ((z - points[i, 0]) * steps[0]) ** 2 + ((y - points[i, 1]) * steps[1]) ** 2
                for x in range(start[2], stop[2] if across < 1 else 0):
                    square, level = across + ((x - points[i, 2]) * steps[2]) ** 2, levels[z, y, x]
                    if square >= 1 or not band[0] < level < band[1]:
                        continue
                    unlike = 0.0
                    for k in range(LOOKS):
                        unlike += ((relief[k, z, y, x] - looks[i, k]) * scale) ** 2
                    if unlike < _UNLIKE:
                        likeness = np.exp(-0.5 * unlike) * _nearness(square)
                        shift[z, y, x] -= likeness * amounts[i, BELOW if level < 0 else ABOVE]
                        opened[z, y, x] += likeness * amounts[i, OPENS]


@kernel
def least_amounts(places: Doubles, looks: Floats, signs: Doubles, needs: Doubles, give: float) -> Doubles:
    """The a ≥ 0 that minimises ½ aᵀ(K + give · I)a − aᵀ`needs`, where K is the seeds' likeness times their `signs`.

    So each seed gets what it needs from its own mend and from the others', but for `give` times its own amount.
    `places` are in units of the reach and sorted along z, and `looks` in units of the tolerance. Coordinate descent
    needs no matrix, which for a dense stroke of seeds would not be sparse.
    """
    amounts, lacks = np.zeros(len(needs)), needs.copy()
    starts, stops = np.searchsorted(places[:, 0], places[:, 0] - 1), np.searchsorted(places[:, 0], places[:, 0] + 1)
    work = 0
    while work < 2e8:  # a few seconds, which only thousands of seeds that contradict each other use up
        settled = True
        for i in range(len(needs)):
            step = max(lacks[i] / (1 + give), -amounts[i])
            if abs(step) < 1e-3:
                continue
            settled, work = False, work + stops[i] - starts[i] + 100
            amounts[i] += step
            lacks[i] -= give * step
            for j in range(starts[i], stops[i]):
                square = unlike = 0.0
                for k in range(3):
                    square += (places[i, k] - places[j, k]) ** 2
                for k in range(LOOKS):
                    unlike += (looks[i, k] - looks[j, k]) ** 2
                if square < 1 and unlike < _UNLIKE:
                    lacks[j] -= step * signs[i] * signs[j] * np.exp(-0.5 * unlike) * _nearness(square)
        if settled:
            break
    return amounts
