"""Marching cubes, a block at a time, and one numbering for the vertices of all blocks.

Cube (i, j, k) has the voxels (i − 1, j − 1, k − 1) to (i, j, k) at its corners. There is one more cube than
voxel along each axis, which closes the surface where the mask touches the border.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from napari_faith.inputs.values import smoothing_passes, tolerance
from napari_faith.surface import smoothing
from napari_faith.surface.bands import MaskBand
from napari_faith.surface.grey_values import REACH, GreyValues, ScanBand
from napari_faith.system.in_order import in_order
from napari_faith.typing import Bools, Doubles, Progress, Region, Sliceable
from napari_faith.volume.regions import clip, split, whole

BLOCK = 64
_BAND_VOXELS = 2**30
# At 0.5, Lewiner's tests on ambiguous cubes are ties on a binary mask, and some edges get four triangles.
# This low, they all join the foreground: the surface is manifold, and 26-connected like the clean-up.
_LEVEL = 0.1


@dataclass(frozen=True)
class Finish:
    """What is done to the surface of the voxels, in this order. `simplify` is a tolerance in voxels."""

    grey: GreyValues | None = None
    smooth: int = 0
    simplify: float = 0.0

    @classmethod
    def of(cls, smooth: object, simplify: object) -> "Finish":
        return cls(None, smoothing_passes(smooth), tolerance(simplify))

    @property
    def clearance(self) -> float:
        """The least distance between two vertices, in voxels."""
        return smoothing.CLEARANCE / 2 if self.simplify else smoothing.CLEARANCE if self.smooth or self.grey else 0.5


@dataclass(frozen=True)
class Patch:
    """The surface within a block of cubes. Its faces turn outward when the vertices are read as x, y, z."""

    cubes: Region
    #: z, y, x in voxel indices.
    vertices: Doubles
    #: Twice the middle between each vertex's two voxels, which names it in whole numbers.
    homes: NDArray[np.int64]
    faces: NDArray[np.int64]
    #: How many vertices the grey values have placed, and how many they have not.
    placed: tuple[int, int] = (0, 0)


def patches(mask: Sliceable, finish: Finish, *, workers: int, progress: Progress | None = None) -> Generator[Patch]:
    """The patches that are not empty, x fastest. Only a few are in memory at any time."""
    total, placed = math.prod(n // BLOCK + 1 for n in mask.shape), np.zeros(2, np.int64)
    with closing(in_order(_tasks(mask, finish), workers)) as results:
        for done, patch in enumerate(results, 1):
            if patch:
                placed += patch.placed
                yield patch
            if progress:
                progress(done, total)
    if finish.grey:
        finish.grey.check_fit(*placed.tolist())


def _tasks(mask: Sliceable, finish: Finish) -> Iterator[Callable[[], Patch | None]]:
    halo, shape, grey = smoothing.halo(finish.smooth), tuple(n + 1 for n in mask.shape), finish.grey
    rows = max(_BAND_VOXELS // ((BLOCK + 2 * halo) * shape[2] * BLOCK), 1) * BLOCK
    grey_rows = max(grey.rows(BLOCK + 2 * halo) // BLOCK, 1) * BLOCK if grey else rows
    for strip in split(whole(shape), (BLOCK, rows, shape[2])):
        band = MaskBand.read(mask, *_widened(_corners(strip, halo, shape))[:2])
        for narrow in split(strip, (BLOCK, grey_rows, shape[2])):
            scan = ScanBand(grey, _corners(narrow, halo, shape)) if grey else None
            for cubes in split(narrow, (BLOCK,) * 3):
                yield partial(_patch, band, scan, cubes, finish)


def _corners(cubes: Region, halo: int, shape: tuple[int, ...]) -> Region:
    """The voxels at the corners of `cubes` and of `halo` more around them. `shape` counts all cubes."""
    grown = clip(tuple(slice(s.start - halo, s.stop + halo) for s in cubes), shape)
    return tuple(slice(s.start - 1, s.stop) for s in grown)


def _widened(region: Region) -> Region:
    return tuple(slice(span.start - REACH, span.stop + REACH) for span in region)


def _patch(band: MaskBand, scan: ScanBand | None, cubes: Region, finish: Finish) -> Patch | None:
    from skimage.measure import marching_cubes

    shape = tuple(n + 1 for n in band.shape)
    region = _corners(cubes, 0, shape)
    voxels = band.voxels(region)
    if voxels.min() == voxels.max():
        return None
    if finish.smooth:
        region = _corners(cubes, smoothing.halo(finish.smooth), shape)
        voxels = band.voxels(region)

    found, faces, _, _ = marching_cubes(voxels, _LEVEL)
    halves = (np.floor(found) + np.ceil(found)).astype(np.int64, order="C")  # the middle of each edge
    corner, faces = np.array([s.start for s in region]), faces.astype(np.int64)
    homes = halves + 2 * corner
    low, high = 2 * np.array([(s.start - 1, s.stop - 1) for s in cubes]).T
    kept = ((homes >= low) & (homes <= high)).all(axis=1)
    vertices, placed = homes / 2, (0, 0)
    if scan:
        vertices, shares = scan.place(homes, band.voxels(_widened(region)), _widened(region))
        placed = int(np.isfinite(shares[kept]).sum()), int(np.isnan(shares[kept]).sum())
    if finish.smooth:
        vertices = smoothing.smoothed(halves / 2, vertices - corner, faces, voxels, finish.smooth) + corner
        faces = faces[kept[faces].all(axis=1)]
        # A triangle that lies flat in the border between two blocks goes to the later one.
        faces = faces[~(homes == high)[faces].all(axis=1).any(axis=1)]
        vertices, homes, faces = vertices[kept], homes[kept], (np.cumsum(kept) - 1)[faces]
    if finish.simplify:
        from napari_faith.surface.simplifying import simplified

        # Each patch keeps to its own block, so that no two cut each other.
        box = tuple((low / 2 + smoothing.CLEARANCE).tolist()), tuple((high / 2 - smoothing.CLEARANCE).tolist())
        on_seam = ((homes == low) | (homes == high)).any(axis=1)
        left, vertices, faces = simplified(vertices, faces, on_seam, box, finish.simplify)
        homes = homes[left]
    return Patch(cubes, vertices, homes, faces, placed)


Numbers = NDArray[np.int64]


class Seams:
    """Gives a vertex on the border between blocks one number.

    It remembers the vertices on a block's three far sides until the blocks beyond them have come.
    """

    def __init__(self) -> None:
        self.vertices = 0
        self._open: dict[tuple[int, ...], tuple[Numbers, Numbers]] = {}

    def join(self, patch: Patch) -> tuple[Bools, Numbers]:
        """Which of the patch's vertices are new, and its faces in terms of all vertices so far."""
        numbers = np.full(len(patch.vertices), -1)
        corner = [s.start for s in patch.cubes]
        for axis in range(3):
            on_side, names = _side(patch, axis, corner[axis])
            if len(on_side):
                known, their_numbers = self._open.pop((axis, *corner))
                numbers[on_side] = their_numbers[np.searchsorted(known, names)]

        new = numbers < 0
        numbers[new] = self.vertices + np.arange(new.sum())
        self.vertices += int(new.sum())

        for axis, span in enumerate(patch.cubes):
            on_side, names = _side(patch, axis, span.stop)
            if len(on_side):
                order = names.argsort()
                beyond = (axis, *corner[:axis], span.stop, *corner[axis + 1 :])
                self._open[beyond] = names[order], numbers[on_side[order]]
        return new, numbers[patch.faces]


def _side(patch: Patch, axis: int, cube: int) -> tuple[Numbers, Numbers]:
    """The vertices in the plane where cube number `cube` starts, and a number that names each within it."""
    on_side = np.flatnonzero(patch.homes[:, axis] == 2 * (cube - 1))
    first, second = np.delete(patch.homes[on_side], axis, axis=1).T
    return on_side, (first << 32) + second
