"""Cache-sized pieces of a scan, in the form that the kernels read."""

import math

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from napari_faith.features.kernels import LevelRange, scratch_size
from napari_faith.features.simd import LANES
from napari_faith.features.window import mirrored
from napari_faith.system.jit import kernel
from napari_faith.typing import Floats, Region, Voxels
from napari_faith.volume.regions import grow

_TILE_VOXELS = 2**19
_TILE_WIDTH = 320
_TILE_HEIGHT = 24

#: Grey values are clipped this many noise levels from the threshold, so that their cubes fit a float32.
_FARTHEST = np.float32(1e9)
_READ_IN_PLACE = tuple(map(np.dtype, (np.uint8, np.uint16, np.int16, np.float32)))


def tile_shape(shape: tuple[int, ...], halo: tuple[int, ...]) -> tuple[int, int, int]:
    """Tiles that divide a region of `shape` evenly, and are not mostly halo."""

    def even(length: int, most: int) -> int:
        return math.ceil(length / math.ceil(length / max(most, 1)))

    width = _whole_vectors(even(shape[2], _TILE_WIDTH))
    depth = even(shape[0], max(_TILE_VOXELS // (width * min(shape[1], _TILE_HEIGHT)), 4 * halo[0]))
    return depth, even(shape[1], max(_TILE_VOXELS // (width * depth), 4 * halo[1])), width


def _whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


class Workspace:
    """Buffers that one thread reuses from tile to tile. They start on cache lines, as vector loads like."""

    def __init__(self) -> None:
        self._buffers: dict[str, Floats] = {}

    def floats(self, purpose: str, shape: tuple[int, ...]) -> Floats:
        size = math.prod(shape)
        if purpose not in self._buffers or self._buffers[purpose].size < size:
            memory = np.zeros(size + 16, np.float32)
            self._buffers[purpose] = memory[-memory.ctypes.data % 64 // 4 :]
        return self._buffers[purpose][:size].reshape(shape)

    def tile(self, shape: tuple[int, ...], halo: tuple[int, ...]) -> Floats:
        row = _whole_vectors(_whole_vectors(shape[2]) + 2 * halo[2])
        return self.floats("tile", (shape[0] + 2 * halo[0], shape[1] + 2 * halo[1], row))

    def out(self, count: int, shape: tuple[int, ...]) -> Floats:
        return self.floats("out", (count, shape[0], shape[1], _whole_vectors(shape[2])))

    def scratch(self, tile: Floats) -> Floats:
        return self.floats("scratch", (scratch_size(tile.shape),))


def stage(
    data: Voxels,
    region: Region,
    halo: tuple[int, ...],
    tile: Floats,
    *,
    threshold: float,
    scale: float,
    floor: float,
) -> None:
    """Fill `tile` with `(data − threshold) · scale` around `region`, mirrored at the border, NaN as `floor`."""
    grown = grow(region, halo, data.shape)
    part = data[grown]
    fill = min(max((floor - threshold) * scale, -float(_FARTHEST)), float(_FARTHEST))
    if np.can_cast(part.dtype, np.float32):
        # NumPy compares floats with the threshold in their own type, and integers exactly. So do we.
        near = np.float32(threshold)
        rest = 0.0 if part.dtype.kind == "f" else threshold - float(near)
    else:
        with np.errstate(over="ignore"):
            part = (np.subtract(part, threshold, dtype=np.float64) * scale).astype(np.float32)
        near, rest, scale = np.float32(0), 0.0, 1.0
    z, y, x = (
        mirrored(np.arange(r.start - h, r.stop + h), n) - g.start
        for r, h, n, g in zip(region, halo, data.shape, grown, strict=True)
    )
    flat, (z_step, y_step) = _flattened(part)
    inside = grown[2].start - region[2].start + halo[2], part.shape[2]
    _gather(flat, z * z_step, y * y_step, x, inside, np.array([near, rest, scale, fill], np.float32), tile)


def _flattened(part: Voxels) -> tuple[Voxels, tuple[int, int]]:
    """The memory that `part` spans, and its steps along z and y. numba vectorises no loop over a strided view."""
    size = part.itemsize
    if part.dtype not in _READ_IN_PLACE or not part.flags.aligned or part.strides[2] != size or min(part.strides) < 0:
        part, size = part.astype(np.float32, order="C"), 4
    z_step, y_step = part.strides[0] // size, part.strides[1] // size
    length = (part.shape[0] - 1) * z_step + (part.shape[1] - 1) * y_step + part.shape[2]
    return as_strided(part, (length,), (size,), writeable=False), (z_step, y_step)


@kernel
def _gather(
    flat: Voxels,
    planes: NDArray[np.intp],
    rows: NDArray[np.intp],
    columns: NDArray[np.intp],
    inside: tuple[int, int],
    constants: Floats,
    tile: Floats,
) -> None:
    """`inside` is where in a row of the tile the scan's own voxels start, and how many there are."""
    near, rest, scale, fill = constants[0], constants[1], constants[2], constants[3]
    first, count = inside
    for z in range(len(planes)):
        for y in range(len(rows)):
            source, row = flat[planes[z] + rows[y] :], tile[z, y, first:]
            for x in range(count):
                value = (np.float32(source[x]) - near - rest) * scale
                row[x] = min(max(value, -_FARTHEST), _FARTHEST) if value == value else fill
            for x in range(first):
                tile[z, y, x] = row[columns[x]]
            for x in range(first + count, len(columns)):
                tile[z, y, x] = row[columns[x]]


@kernel
def decide(
    tile: Floats,
    halo: tuple[int, int, int],
    shift: Floats,
    limits: LevelRange,
    mask: NDArray[np.uint8],
) -> None:
    """Set `mask` where the tile reaches `shift`, which is clipped to `limits`."""
    depth, height, width = mask.shape
    for z in range(depth):
        for y in range(height):
            values, shifts, row = tile[z + halo[0], y + halo[1], halo[2] :], shift[z, y], mask[z, y]
            for x in range(width):
                row[x] = values[x] >= min(max(shifts[x], limits[0]), limits[1])
