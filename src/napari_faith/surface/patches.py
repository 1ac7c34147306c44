"""Marching cubes, a block at a time, and one numbering for the vertices of all blocks.

Cube (i, j, k) has the voxels (i − 1, j − 1, k − 1) to (i, j, k) at its corners. There is one more cube than
voxel along each axis, which closes the surface where the mask touches the border.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_faith.surface import smoothing
from napari_faith.surface.bands import MaskBand
from napari_faith.typing import Bools, Doubles, Progress, Region, Sliceable
from napari_faith.volume.regions import clip, split, whole

BLOCK = 64
_BAND_VOXELS = 2**30
# At 0.5, Lewiner's tests on ambiguous cubes are ties on a binary mask, and some edges get four triangles.
# This low, they all join the foreground: the surface is manifold, and 26-connected like the clean-up.
_LEVEL = 0.1


@dataclass(frozen=True)
class Patch:
    """The surface within a block of cubes. Its faces turn outward when the vertices are read as x, y, z."""

    cubes: Region
    #: z, y, x in voxel indices.
    vertices: Doubles
    #: Twice each vertex's place before smoothing, which names it in whole numbers.
    homes: NDArray[np.int64]
    faces: NDArray[np.int64]


def patches(mask: Sliceable, *, smooth: int, workers: int, progress: Progress | None = None) -> Generator[Patch]:
    """The patches that are not empty, x fastest. Only a few are in memory at any time."""
    total = math.prod(n // BLOCK + 1 for n in mask.shape)
    pool = ThreadPoolExecutor(workers)
    try:
        for done, future in enumerate(_ahead(_submitted(pool, mask, smooth), workers), 1):
            if patch := future.result():
                yield patch
            if progress:
                progress(done, total)
    finally:
        pool.shutdown(cancel_futures=True)


def _submitted(pool: ThreadPoolExecutor, mask: Sliceable, smooth: int) -> Iterator[Future[Patch | None]]:
    halo, shape = smoothing.halo(smooth), tuple(n + 1 for n in mask.shape)
    rows = max(_BAND_VOXELS // ((BLOCK + 2 * halo) * shape[2] * BLOCK), 1) * BLOCK
    for strip in split(whole(shape), (BLOCK, rows, shape[2])):
        band = MaskBand.read(mask, *_corners(strip, halo, shape)[:2])
        for cubes in split(strip, (BLOCK,) * 3):
            yield pool.submit(_patch, band, cubes, smooth)


def _ahead(futures: Iterator[Future[Patch | None]], count: int) -> Iterator[Future[Patch | None]]:
    waiting: deque[Future[Patch | None]] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


def _corners(cubes: Region, halo: int, shape: tuple[int, ...]) -> Region:
    """The voxels at the corners of `cubes` and of `halo` more around them. `shape` counts all cubes."""
    grown = clip(tuple(slice(s.start - halo, s.stop + halo) for s in cubes), shape)
    return tuple(slice(s.start - 1, s.stop) for s in grown)


def _patch(band: MaskBand, cubes: Region, smooth: int) -> Patch | None:
    from skimage.measure import marching_cubes

    shape = tuple(n + 1 for n in band.shape)
    region = _corners(cubes, 0, shape)
    voxels = band.voxels(region)
    if voxels.min() == voxels.max():
        return None
    if smooth:
        region = _corners(cubes, smoothing.halo(smooth), shape)
        voxels = band.voxels(region)

    found, faces, _, _ = marching_cubes(voxels, _LEVEL)
    halves = (np.floor(found) + np.ceil(found)).astype(np.int64, order="C")  # the middle of each edge
    corner = np.array([s.start for s in region])
    homes = halves + 2 * corner
    if not smooth:
        return Patch(cubes, homes / 2, homes, faces.astype(np.int64))

    vertices = smoothing.smoothed(halves / 2, faces, voxels, smooth) + corner
    low, high = 2 * np.array([(s.start - 1, s.stop - 1) for s in cubes]).T
    kept = ((homes >= low) & (homes <= high)).all(axis=1)
    faces = faces[kept[faces].all(axis=1)]
    # A triangle that lies flat in the border between two blocks goes to the later one.
    faces = faces[~(homes == high)[faces].all(axis=1).any(axis=1)]
    return Patch(cubes, vertices[kept], homes[kept], (np.cumsum(kept) - 1)[faces])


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
