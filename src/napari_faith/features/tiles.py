"""Cache-sized pieces of a scan, in the form that the kernels read."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.kernels import Floats, scratch_size
from napari_faith.features.simd import LANES
from napari_faith.features.window import mirrored
from napari_faith.jit import kernel
from napari_faith.regions import Region, extent, grow

_TILE_VOXELS = 2**17
_TILE_WIDTH = 256
_TILE_HEIGHT = 32

#: Grey values are clipped this many noise levels from the threshold, so that their cubes fit a float32.
_FARTHEST = np.float32(1e9)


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

    def _floats(self, purpose: str, shape: tuple[int, ...]) -> Floats:
        size = math.prod(shape)
        if purpose not in self._buffers or self._buffers[purpose].size < size:
            memory = np.zeros(size + 16, np.float32)
            self._buffers[purpose] = memory[-memory.ctypes.data % 64 // 4 :]
        return self._buffers[purpose][:size].reshape(shape)

    def tile(self, shape: tuple[int, ...], halo: tuple[int, ...]) -> Floats:
        row = _whole_vectors(_whole_vectors(shape[2]) + 2 * halo[2])
        return self._floats("tile", (shape[0] + 2 * halo[0], shape[1] + 2 * halo[1], row))

    def out(self, count: int, shape: tuple[int, ...]) -> Floats:
        return self._floats("out", (count, shape[0], shape[1], _whole_vectors(shape[2])))

    def scratch(self, tile: Floats) -> Floats:
        return self._floats("scratch", (scratch_size(tile.shape),))


def stage(
    data: NDArray[Any],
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
    inside = tuple(
        slice(g.start - r.start + h, g.stop - r.start + h) for g, r, h in zip(grown, region, halo, strict=True)
    )
    fill = np.float32(np.clip((floor - threshold) * scale, -_FARTHEST, _FARTHEST))
    if np.can_cast(data.dtype, np.float32):
        tile[inside] = data[grown]
        near = np.float32(threshold)
        # NumPy compares floats with the threshold in their own type, and integers exactly. So do we.
        rest = 0.0 if data.dtype.kind == "f" else threshold - float(near)
    else:
        with np.errstate(over="ignore"):
            tile[inside] = np.subtract(data[grown], threshold, dtype=np.float64) * scale
        near, rest, scale = np.float32(0), 0.0, 1.0
    _normalise(tile.reshape(-1), near, np.float32(rest), np.float32(scale), fill)
    for axis, (part, r, h, length) in enumerate(zip(inside, region, halo, extent(region), strict=True)):
        if part.stop - part.start < length + 2 * h:
            outside = np.r_[: part.start, part.stop : length + 2 * h]
            view = tile.swapaxes(0, axis)
            view[outside] = view[mirrored(outside + r.start - h, data.shape[axis]) - r.start + h]


@kernel
def _normalise(values: Floats, near: np.float32, rest: np.float32, scale: np.float32, fill: np.float32) -> None:
    for i in range(values.size):
        value = (values[i] - near - rest) * scale
        values[i] = min(max(value, -_FARTHEST), _FARTHEST) if value == value else fill


@kernel
def decide(
    tile: Floats,
    halo: tuple[int, int, int],
    shift: Floats,
    limits: tuple[np.float32, np.float32],
    mask: NDArray[np.uint8],
) -> None:
    """Set `mask` where the tile reaches `shift`, which is clipped to `limits`."""
    depth, height, width = mask.shape
    for z in range(depth):
        for y in range(height):
            values, shifts, row = tile[z + halo[0], y + halo[1], halo[2] :], shift[z, y], mask[z, y]
            for x in range(width):
                row[x] = values[x] >= min(max(shifts[x], limits[0]), limits[1])
