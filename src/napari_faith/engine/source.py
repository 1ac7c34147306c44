"""A block of the scan is read window by window, so that nothing is decoded twice within it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_faith.engine.layout import ReadCost
from napari_faith.typing import Region, Shape, Sliceable, Voxels
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import extent, grow, split, within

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
