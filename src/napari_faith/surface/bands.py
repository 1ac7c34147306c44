"""Reading a mask in large bands, held at one bit per voxel.

Blocks are small, so that even noise gives few triangles. Read one by one, they would decode each compressed
slice hundreds of times.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_faith.typing import Region, Sliceable
from napari_faith.volume.arrays import chunk_shape, foreground, read
from napari_faith.volume.regions import clip, extent, split_between_chunks, within

_PIECE_VOXELS = 2**23


def pieces(mask: Sliceable, region: Region) -> Iterator[Region]:
    """Parts of `region` that span it along x, are modest in size, and do not share the mask's chunks."""
    chunks = chunk_shape(mask)
    _, rows, columns = extent(region)
    # A lazy array may be one huge chunk, which we must not ask for at once.
    depth = max(min(chunks[0], 16 * _PIECE_VOXELS // (min(chunks[1], rows) * columns)), 1)
    height = max(_PIECE_VOXELS // (depth * columns * chunks[1]), 1) * chunks[1]
    depth *= max(_PIECE_VOXELS // (depth * min(height, rows) * columns), 1)
    for slices in split_between_chunks(region[0], depth):
        for lines in split_between_chunks(region[1], height):
            yield slices, lines, region[2]


@dataclass(frozen=True)
class MaskBand:
    """Some rows of some slices of a mask of shape `shape`, whole along x."""

    bits: NDArray[np.uint8]
    region: Region
    shape: tuple[int, ...]

    @classmethod
    def read(cls, mask: Sliceable, slices: slice, rows: slice) -> "MaskBand":
        shape = tuple(mask.shape)
        region = clip((slices, rows, slice(0, shape[2])), shape)
        bits = np.empty((*extent(region)[:2], (shape[2] + 7) // 8), np.uint8)
        for piece in pieces(mask, region):
            bits[within(piece, region)[:2]] = np.packbits(foreground(read(mask, piece)), axis=2)
        return cls(bits, region, shape)

    def voxels(self, region: Region) -> NDArray[np.uint8]:
        """0 or 1 for each voxel of `region`, which may reach past the mask: all is background there."""
        real = clip(region, self.shape)
        z, y, x = within(real, self.region)
        unpacked = np.unpackbits(self.bits[z, y, x.start // 8 : (x.stop + 7) // 8], axis=2)
        voxels = np.zeros(extent(region), np.uint8)
        voxels[within(real, region)] = unpacked[:, :, x.start % 8 : x.start % 8 + x.stop - x.start]
        return voxels
