"""A signature tells the scan that was clicked from any other, in any format, by a few of its voxels."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_faith.inputs.points import Point, as_points, as_tuples
from napari_faith.typing import Points, Region, Shape, Sliceable, Voxels
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import grow, shifted

T = TypeVar("T")

#: So many clicks are looked at, and so many of these become witnesses. Each may cost the decoding of some slices.
_CANDIDATES, _WITNESSES = 32, 8
#: With so many different grey values among its 27, a cube has noise that no other scan shares.
_VARIED = 9
#: Where no click is in such a place, the middle of these slices is searched, up to so many voxels wide.
_DEPTHS, _SEARCHED = (0.25, 0.5, 0.75), 512


@dataclass(frozen=True)
class ScanSignature:
    """A signature is the `digest` of the 3 × 3 × 3 voxels around each of its `witnesses`, in any stored type."""

    shape: Shape
    witnesses: tuple[Point, ...]
    digest: str

    @classmethod
    def of(
        cls, scan: Sliceable, clicks: Points, windows: Callable[[Points, Shape], Voxels] | None = None
    ) -> "ScanSignature":
        """Sign a scan where it was clicked. `windows(points, radius)` gives what has been read around clicks.

        A saturated holder, or air that was clipped, is the same in every scan of a series. A click there is no witness.
        """
        shape, candidates = tuple(scan.shape), _spread(as_tuples(clicks), _CANDIDATES)
        if windows:
            around = zip(candidates, windows(as_points(candidates), (1, 1, 1)), strict=True)
            cubes = {at: cube[shifted(_cube(at, shape), [1 - i for i in at])] for at, cube in around}
        else:
            cubes = {at: read(scan, _cube(at, shape)) for at in candidates}
        witnesses = _spread([at for at in cubes if _variety(cubes[at].ravel()) >= _VARIED], _WITNESSES)
        if not witnesses:
            elsewhere = _most_varied(scan)
            cubes |= {at: read(scan, _cube(at, shape)) for at in elsewhere}
            witnesses = (*_spread(candidates, _WITNESSES - len(elsewhere)), *elsewhere)
        return cls(shape, witnesses, _digest(cubes[at] for at in witnesses))

    @property
    def boxes(self) -> list[Region]:
        return [_cube(point, self.shape) for point in self.witnesses]

    def fits(self, *parts: Voxels) -> bool:
        """Tell whether `parts` are the voxels that the signed scan has in `boxes`."""
        return _digest(parts) == self.digest

    def compare(self, scan: Sliceable) -> Literal["same", "other", "unsure"]:
        """Tell whether this is the signed scan: "unsure" if the witnesses agree, but each lies amid one grey value.

        Some stored work has only such witnesses.
        """
        if tuple(scan.shape) != self.shape or not self.fits(*(parts := [read(scan, box) for box in self.boxes])):
            return "other"
        return "same" if any(_variety(part.ravel()) > 1 for part in parts) else "unsure"


def _cube(point: Point, shape: Shape) -> Region:
    return grow(tuple(slice(i, i + 1) for i in point), (1, 1, 1), shape)


def _spread(items: Sequence[T], most: int) -> tuple[T, ...]:
    """Pick items evenly from the first to the last, since clicks that follow each other lie on the same thing."""
    return tuple(items[i] for i in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int))


def _plain(values: Voxels) -> Voxels:
    """Convert values to float32, with no NaN and no −0."""
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(np.asarray(values).astype("<f4")) + np.float32(0), "<f4")


def _variety(values: Voxels) -> Voxels:
    """Count the different values along the last axis."""
    ordered = np.sort(_plain(values))
    return np.asarray(1 + (ordered[..., 1:] != ordered[..., :-1]).sum(axis=-1))


def _most_varied(scan: Sliceable) -> list[Point]:
    """Find in each of a few slices the voxel with most grey values around it, and of equals that with the widest."""
    depth, *sides = scan.shape
    middle = [slice(max(n - _SEARCHED, 0) // 2, min((n + _SEARCHED) // 2, n)) for n in sides]
    found: list[Point] = []
    for z in dict.fromkeys(int(share * depth) for share in _DEPTHS):
        image = np.pad(_plain(read(scan, (slice(z, z + 1), *middle))[0]), 1, "edge")
        squares = sliding_window_view(image, (3, 3))[::2, ::2]
        values = squares.reshape(-1, 9).astype(np.float64)
        y, x = divmod(int(np.lexsort((np.ptp(values, axis=1), _variety(values)))[-1]), squares.shape[1])
        found.append((z, middle[0].start + 2 * y, middle[1].start + 2 * x))
    return found


def _digest(parts: Iterable[Voxels]) -> str:
    return hashlib.sha256(b"".join(_plain(part).tobytes() for part in parts)).hexdigest()[:32]
