"""Tiles are cache-sized pieces of a scan, in the form that the kernels read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike, NDArray

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, set_bits, span, where
from napari_faith.features.window import mirrored
from napari_faith.system.memory import reused
from napari_faith.typing import Floats, Mask, Points, Region, Shape, Voxels
from napari_faith.volume.regions import extent, grow

#: Voxels of a tile, each as its offset in memory from the first.
Places = NDArray[np.int32]
#: Some vectors of a tile: a word for each (z, y), whose bit i stands for the voxels from x = i · LANES.
Vectors = NDArray[np.int64]
#: The least and the greatest of some levels.
LevelRange = tuple[float, float]

EVERY_LEVEL: LevelRange = (-math.inf, math.inf)

_TILE_VOXELS = 2**20
#: The vectors of a row, and one to each side, are the bits of one word.
_TILE_WIDTH = 320
_TILE_HEIGHT = 40
_STACK_VOXELS = 2**18
#: The CPU does not foresee the jumps between the short rows of a box, so kernels prefetch so many rows ahead.
ROWS_AHEAD = 4
#: Kernels read and write a few vectors beyond both ends of a buffer.
_SLACK = 4 * LANES

#: Grey values are clipped this many noise levels from the threshold, so that their cubes fit a float32.
_FARTHEST = 1e9
#: For each byte, the numbers of its bits that are 1, and after `LANES` columns how many these are.
_SET_BITS = np.array(
    [[*[*(i for i in range(8) if byte >> i & 1), *[0] * LANES][:LANES], byte.bit_count()] for byte in range(256)],
    np.int32,
)
_READ_IN_PLACE = tuple(map(np.dtype, (np.uint8, np.uint16, np.int16, np.float32)))


def tile_shape(shape: Shape, halo: Shape) -> tuple[int, int, int]:
    """Return the shape of tiles that divide a region of `shape` evenly, and are not mostly halo."""

    def even(length: int, most: int) -> int:
        return math.ceil(length / math.ceil(length / max(most, 1)))

    width = whole_vectors(even(shape[2], _TILE_WIDTH))
    depth = even(shape[0], max(_TILE_VOXELS // (width * min(shape[1], _TILE_HEIGHT)), 4 * halo[0]))
    return depth, even(shape[1], max(_TILE_VOXELS // (width * depth), 4 * halo[1])), width


def whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


class Workspace:
    """A workspace holds the buffers that one thread reuses from tile to tile."""

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray[np.uint8]] = {}

    def array(self, purpose: str, shape: Shape, dtype: DTypeLike = np.float32, *, aligned: int = 0) -> Voxels:
        """Return a reused array whose element numbered `aligned` starts a cache line, as vector loads like."""
        size = np.dtype(dtype).itemsize
        length, slack = math.prod(shape) * size, _SLACK * size
        if purpose not in self._buffers or self._buffers[purpose].size < length + 2 * slack + 64:
            self._buffers[purpose] = reused(purpose, (length + 2 * slack + 64,), np.uint8)
        memory = self._buffers[purpose]
        start = slack + -(memory.ctypes.data + slack + aligned * size) % 64
        return memory[start : start + length].view(dtype).reshape(shape)


@dataclass(frozen=True, eq=False)
class Tile:
    """A tile is a `region` of a `scan`, with a `halo` around it. Rows are padded to whole vectors, with garbage."""

    scan: Voxels
    region: Region
    halo: Shape
    workspace: Workspace

    @cached_property
    def shape(self) -> Shape:
        return extent(self.region)

    @cached_property
    def padded_shape(self) -> Shape:
        depth, height, width = (n + 2 * h for n, h in zip(self.shape, self.halo, strict=True))
        return depth, height, whole_vectors(width)

    @property
    def every_vector(self) -> int:
        """The word of `Vectors` that stands for a whole row."""
        return (1 << -(-self.shape[2] // LANES)) - 1

    @cached_property
    def levels(self) -> Floats:
        """The levels of the tile's voxels, once `stage` has set them."""
        return self.array("levels")

    def array(self, purpose: str, dtype: DTypeLike = np.float32) -> Voxels:
        """Return a view of the region's shape, with room for the halo around it. All such have the same `Places`."""
        padded = self.workspace.array(purpose, self.padded_shape, dtype, aligned=self.halo[2])
        return padded[*(slice(h, h + n) for h, n in zip(self.halo, self.shape, strict=True))]

    def places(self, points: Points) -> Places:
        _, height, row = self.padded_shape
        return np.asarray((points[..., 0] * height + points[..., 1]) * row + points[..., 2], np.int32)

    def points(self, places: Places) -> Points:
        return np.column_stack(np.unravel_index(places, self.padded_shape))

    def having(self, marks: Mask, bit: int, vectors: Vectors) -> Places:
        """List the places in some `vectors` at which `marks`, one of the tile's arrays, has a bit."""
        places = self.workspace.array("places", (math.prod(self.shape),), np.int32)
        return places[: _list(marks, bit, vectors, _SET_BITS, places)]

    def stage(self, *, threshold: float, scale: float, floor: float) -> None:
        """Set the levels to `(scan − threshold) · scale`, mirrored at the scan's border, and NaN as `floor`."""
        grown = grow(self.region, self.halo, self.scan.shape)
        part, constants = readable(self.scan[grown], threshold, scale, floor)
        sources = tuple(
            mirrored(np.arange(r.start - h, r.stop + h), n) - g.start
            for r, h, n, g in zip(self.region, self.halo, self.scan.shape, grown, strict=True)
        )
        first = grown[2].start - self.region[2].start + self.halo[2]
        _stage(part, sources, first, constants, self.levels, self.halo)


def readable(part: Voxels, threshold: float, scale: float, floor: float) -> tuple[Voxels, Floats]:
    """Return grey values in a form that a kernel reads, and the constants for `leveller` to make levels of them."""
    fill = min(max((floor - threshold) * scale, -_FARTHEST), _FARTHEST)
    if np.can_cast(part.dtype, np.float32):
        # NumPy compares floats with the threshold in their own type, and integers exactly. So do we.
        near = float(np.float32(threshold))
        rest = 0.0 if part.dtype.kind == "f" else threshold - near
    elif abs(threshold) <= 2**24 and 1e-20 < abs(scale) < 1e20:
        # These are the steps of the kernel, so a value has the same level in a wide type as in a narrow one.
        near = float(np.float32(threshold))
        with np.errstate(over="ignore"):
            part = np.subtract(part, near, dtype=np.float64).astype(np.float32)
        near, rest = 0.0, threshold - near
    else:
        with np.errstate(over="ignore"):
            part = (np.subtract(part, threshold, dtype=np.float64) * scale).astype(np.float32)
        near, rest, scale = 0.0, 0.0, 1.0
    if part.dtype not in _READ_IN_PLACE or not part.flags.aligned or part.strides[2] != part.itemsize:
        part = part.astype(np.float32, order="C")
    return part, np.array([near, rest, scale, fill], np.float32)


def leveller(part: Array, constants: Array) -> Callable[[Value], Value]:
    """Return the function that, in a kernel, turns the values from `readable` into levels."""
    near, rest, scale, fill = (constants[i] for i in range(4))

    def level(grey: Value) -> Value:
        value = (grey.single() - near - rest) * scale
        clipped = minimum(maximum(value, -_FARTHEST), _FARTHEST)
        return where(value == value, clipped, fill) if part.dtype.kind == "f" else clipped

    return level


def flat(array: Voxels) -> Voxels:
    """Return a 1-D view of one of a tile's arrays, to be indexed by `Places`."""
    last = sum((n - 1) * step for n, step in zip(array.shape, array.strides, strict=True)) // array.itemsize
    return as_strided(array, (last + 1,), (array.itemsize,))


def stacks(patches: Voxels, halo: Shape) -> Iterator[tuple[Voxels, Region, Points]]:
    """Yield some (n, z, y, x) `patches` at a time, stacked along z.

    Each stack comes with the region in which windows fit, and the voxels of that whose window lies in one patch.
    """
    count, depth, height, width = patches.shape
    step = max(_STACK_VOXELS // (depth * height * whole_vectors(width)), 1)
    core = [n - 2 * h for n, h in zip(patches.shape[1:], halo, strict=True)]
    for start in range(0, count, step):
        stack = patches[start : start + step].reshape(-1, height, width)
        number, z, y, x = np.indices((len(stack) // depth, *core)).reshape(4, -1)
        region = tuple(slice(h, n - h) for h, n in zip(halo, stack.shape, strict=True))
        yield stack, region, np.column_stack([number * depth + z, y, x])


@kernel
def _stage(
    part: Array, sources: Sequence[Array], first: Value, constants: Array, tile: Array, halo: Sequence[Value]
) -> None:
    """Fill a tile with levels. `sources` give each axis's indices into `part`, a row of which goes to `first`."""
    level, (planes, rows, columns) = leveller(part, constants), sources
    count = part.shape[2]
    for z in span(planes.shape[0]):
        for y in span(rows.shape[0]):
            source, row = part.moved((planes[z], rows[y], 0)), tile.moved((z - halo[0], y - halo[1], -halo[2]))
            for x in span(0, count & -LANES, LANES):
                source.prefetch((0, ROWS_AHEAD, x))
                row.store(first + x, level(source.load(x)))
            for x in span(count & -LANES, count):
                row[first + x] = level(source[x])
            for start, stop in ((0, first), (first + count, columns.shape[0])):
                for x in span(start, stop):
                    row[x] = row[first + columns[x]]


@kernel
def _list(marks: Array, bit: Value, vectors: Array, table: Array, places: Array) -> Value:
    """List the places that have a bit, and count them. A table stands in for branches, which could not be predicted."""
    depth, height, width = marks.shape
    count = Variable(0)
    for z in span(depth):
        for y in span(height):
            for number in set_bits(vectors[z, y]):
                x = number * LANES
                at = marks.offset((z, y, x))
                hits = (marks.load(at) & bit != 0).bits() & (1 << minimum(width - x, LANES)) - 1
                for first in range(0, LANES, 8):
                    byte = hits >> first & 255
                    places.store(count, table.load((byte, 0)) + (at + first))
                    count += table[byte, LANES]
    return count
