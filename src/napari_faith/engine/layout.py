"""The layout says how the work is cut up, and a block is read window by window so that nothing is decoded twice.

A *chunk* is one file of the output. A *block* of chunks is one task, and what a resumed run need not redo.
A *window* is the part of a block that is in memory at once. A *tile* is the part of a window that is
computed at once. Only windows and tiles may differ when a run resumes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_faith.typing import Region, Shape, Sliceable, Voxels
from napari_faith.volume.arrays import decoded_unit, read
from napari_faith.volume.regions import extent, grow, split, within

CHUNK = (32, 256, 256)
_CLEAN_UP_DEPTH = 256
#: What labelling needs if every other voxel is a component of its own.
CLEAN_UP_BYTES_PER_VOXEL = 14
#: So that an interruption costs seconds.
_MOST_BLOCK_VOXELS = 2**29
#: Where any box is cheap, larger blocks gain little, and memory is then the same for every scan.
_MOST_PLAIN_BLOCK_VOXELS = 2**25
#: A tile is so many halos wide, if it then has no more than so many voxels.
_TILE_HALOS, _TILE_VOXELS = 32, 2**25
#: Even of an uncompressed row, no less than this is read.
_PAGE_BYTES = 4096
#: Starting a task and noting that it is done take as long as this many voxels.
_TASK_VOXELS = 2**17


@dataclass(frozen=True)
class Grid:
    """The blocks of a volume, numbered with x fastest. It holds no list, as there may be millions."""

    shape: Shape
    block: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def cell(self, index: int) -> Shape:
        _, rows, columns = self.counts
        return index // (rows * columns), index // columns % rows, index % columns

    def region(self, index: int) -> Region:
        return tuple(
            slice(i * side, min((i + 1) * side, n))
            for i, side, n in zip(self.cell(index), self.block, self.shape, strict=True)
        )

    def index(self, region: Region) -> int:
        z, y, x = (span.start // side for span, side in zip(region, self.block, strict=True))
        return int((z * self.counts[1] + y) * self.counts[2] + x)

    def neighbour(self, index: int, offset: Sequence[int]) -> int | None:
        z, y, x = cell = [i + step for i, step in zip(self.cell(index), offset, strict=True)]
        if not all(0 <= i < count for i, count in zip(cell, self.counts, strict=True)):
            return None
        return (z * self.counts[1] + y) * self.counts[2] + x


@dataclass(frozen=True)
class Layout:
    chunk: Shape
    block: Shape
    #: A column of chunks, one wide and one high. It is the block of the stages that work on fields.
    clean_up_block: Shape

    @property
    def clean_up_bytes(self) -> int:
        return CLEAN_UP_BYTES_PER_VOXEL * math.prod(self.clean_up_block)

    def for_clean_up_of(self, shape: Shape) -> "Layout":
        """Return the layout for a larger mask that is only cleaned up, which small chunks would cut too finely."""
        chunk = tuple(max(min(full, n), side) for full, n, side in zip(CHUNK, shape, self.chunk, strict=True))
        return Layout(chunk, chunk, (max(self.clean_up_block[0] // chunk[0], 1) * chunk[0], *chunk[1:]))


@dataclass(frozen=True)
class ReadCost:
    """The cost of reading a scan. `shape` is that of the mask, which may cover only a part of the scan."""

    shape: Shape
    scan_shape: Shape
    itemsize: int
    halo: Shape
    #: What the reader decodes whole, or None if any box is cheap.
    unit: Shape | None

    @classmethod
    def of(cls, scan: Sliceable, shape: Shape | None = None, halo: Shape = (0, 0, 0)) -> "ReadCost":
        return cls(shape or tuple(scan.shape), tuple(scan.shape), scan.dtype.itemsize, halo, decoded_unit(scan))

    def memory(self, window: Shape, chunk: Shape) -> int:
        """Return the bytes that one worker needs."""
        depth, height, width = (
            min(side + 2 * h, n) for side, h, n in zip(window, self.halo, self.scan_shape, strict=True)
        )
        if self.unit is None:
            voxels = 2 * depth * height * width  # readers may hold a second copy while they convert
        else:
            voxels = (depth + 2 * self.unit[0]) * height * width + 2 * math.prod(self.unit)
        tile = self.compute_tile(window, chunk)
        marks = math.prod(side + 2 * h for side, h in zip(tile, self.halo, strict=True))
        return voxels * self.itemsize + marks + math.prod(tile) + 8 * math.prod(chunk)

    def decoded(self, box: Shape) -> float:
        """Return how many voxels are decoded for each that is wanted, if the scan is read box by box."""
        ratio = 1.0
        units = self.unit or (1, 1, _PAGE_BYTES // self.itemsize)
        for side, wanted, n, h, unit in zip(box, self.shape, self.scan_shape, self.halo, units, strict=True):
            count = -(-wanted // side)
            aligned = self.unit is not None and side % unit == 0
            twice = 2 * -(-h // unit) * unit if aligned else 2 * h + unit - 1  # at each cut
            ratio *= min(max(wanted, unit) + (count - 1) * twice, count * n) / wanted
        return ratio

    def computed(self, window: Shape, chunk: Shape) -> float:
        """Return how many voxels are computed for each that is wanted."""
        sides = zip(self.shape, self.compute_tile(window, chunk), self.halo, strict=True)
        return math.prod(1 + (-(-n // side) - 1) * 2 * h / n for n, side, h in sides)

    def compute_tile(self, window: Shape, chunk: Shape) -> Shape:
        """Return the shape that has a window's depth, and as few whole chunks across as make the halo a small part."""
        room = max(_TILE_VOXELS // (window[0] * chunk[1] * chunk[2]), 1)
        rows, columns = (max(-(-_TILE_HALOS * self.halo[axis] // chunk[axis]), 1) for axis in (1, 2))
        rows = min(rows, math.isqrt(room), -(-window[1] // chunk[1]))
        return window[0], min(rows * chunk[1], window[1]), min(min(columns, room // rows) * chunk[2], window[2])


def choose_layout(read_cost: ReadCost, *, workers: int, budget: int, whole_blocks: bool = False) -> Layout:
    """Choose the layout expected to be fastest with `budget` bytes per worker, or else the smallest.

    With `whole_blocks`, a block must fit the budget in one piece, as it is sent to its worker.
    """

    def rank(choice: tuple[Shape, Shape]) -> tuple[float, float]:
        chunk, block = choice
        window = block if whole_blocks or not read_cost.unit else (chunk[0], *block[1:])
        memory = read_cost.memory(window, chunk)
        idle = 1 + (workers - 1) / 2 / len(Grid(read_cost.shape, block))
        # Decoding takes about half as long as computing. Tasks, thin chunks and memory have a price too.
        prices = (1 + _TASK_VOXELS / math.prod(block)) * (1 + 1 / chunk[0]) * (1 + memory / 2**30)
        return max(memory - budget, 0), (
            2 * read_cost.computed(window, chunk) + read_cost.decoded(block)
        ) * idle * prices

    chunk, block = min(_choices(read_cost), key=rank)
    fits = budget // (CLEAN_UP_BYTES_PER_VOXEL * math.prod(chunk))
    count = max(min(_CLEAN_UP_DEPTH // chunk[0], fits, -(-read_cost.shape[0] // chunk[0])), 1)
    return Layout(chunk, block, (count * chunk[0], *chunk[1:]))


def choose_window(read_cost: ReadCost, layout: Layout, *, budget: int) -> Shape:
    """Choose the window that is least work within `budget` bytes, or else the smallest."""
    chunk, block = layout.chunk, layout.block

    def rank(window: Shape) -> tuple[float, ...]:
        memory = read_cost.memory(window, chunk)
        # Decoded slices are carried from one window to the next, so there a thin window decodes no more.
        read = (block[0], *window[1:]) if read_cost.unit else window
        work = 2 * read_cost.computed(window, chunk) + read_cost.decoded(read)
        return max(memory - budget, 0), work * (1 + memory / 2**30)

    sides = ([*(s for s in _sides(b, c) if s < b), b] for b, c in zip(block, chunk, strict=True))
    return min(product(*sides), key=rank)


def _choices(read_cost: ReadCost) -> Iterator[tuple[Shape, Shape]]:
    for thinner in (1, 2, 4) if read_cost.unit else (1,):
        full = (max(CHUNK[0] // thinner // 2 * 2, 2), *CHUNK[1:])
        chunk = tuple(min(side, n + n % 2) for side, n in zip(full, read_cost.shape, strict=True))
        for block in product(*map(_sides, read_cost.shape, chunk)):
            if read_cost.unit is None:
                fits = math.prod(block) <= _MOST_PLAIN_BLOCK_VOXELS
            else:  # a block may always span whole slices
                fits = math.prod(block) <= _MOST_BLOCK_VOXELS or block[0] <= 2 * CHUNK[0]
            if fits:
                yield chunk, block


def _sides(length: int, chunk: int) -> list[int]:
    """List lengths in whole chunks: powers of two, and those that cut `length` into a few equal parts."""
    count = -(-length // chunk)
    multiples = {2**power for power in range(count.bit_length())} | {-(-count // n) for n in (1, 2, 3, 4)}
    return [chunk * multiple for multiple in sorted(multiples)]


_LEAST_READ_BYTES = 2**22


@dataclass(frozen=True)
class WindowReader:
    """A reader's `array` holds the box `held` of the scan: all of it, or the piece that a worker was sent."""

    array: Sliceable | None
    held: Region
    read_cost: ReadCost
    window: Shape
    #: Whether a cluster's workers are sent their pieces of the array.
    is_sent: bool = False

    def needed(self, region: Region) -> Region:
        return grow(region, self.read_cost.halo, self.read_cost.scan_shape)

    def windows(self, block: Region) -> Iterator[tuple[Region, Voxels]]:
        """Yield each window of `block`, with the voxels of `needed(window)`, which are valid until the next."""
        for column in split(block, (extent(block)[0], *self.window[1:])):
            if self.read_cost.unit is None or isinstance(self.array, np.ndarray):
                yield from ((part, self.read(self.needed(part))) for part in split(column, self.window))
            else:
                yield from self._sliding(column, self.read_cost.unit[0])

    def read(self, region: Region) -> Voxels:
        assert self.array is not None
        return read(self.array, within(region, self.held))

    def _sliding(self, column: Region, layer: int) -> Iterator[tuple[Region, Voxels]]:
        """Move a buffer down `column`, reading whole layers and keeping the slices that are needed again."""
        assert self.array is not None
        depth, *across = self.needed(column)
        footprint = extent(tuple(across))
        most = min(self.window[0] + 2 * self.read_cost.halo[0] + layer - 1, depth.stop - depth.start)
        buffer = np.empty((most, *footprint), self.array.dtype)
        step = layer * max(_LEAST_READ_BYTES // (layer * math.prod(footprint) * buffer.itemsize), 1)
        first = end = depth.start
        for part in split(column, self.window):
            wanted = self.needed(part)[0]
            # Slice by slice, since NumPy would copy an overlapping range to a temporary first.
            for z in range(wanted.start, end) if wanted.start > first else ():
                buffer[z - wanted.start] = buffer[z - first]
            first = wanted.start
            goal = min(-(-wanted.stop // layer) * layer, depth.stop)
            while end < goal:
                stop = min(end // layer * layer + step, goal)
                buffer[end - first : stop - first] = self.read((slice(end, stop), *across))
                end = stop
            yield part, buffer[: wanted.stop - first]
