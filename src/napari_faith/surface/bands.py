"""Reading a mask in large bands, held at one bit per voxel.

Blocks are small, so that even noise gives few triangles. Read one by one, they would decode each compressed
slice hundreds of times.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.volume.regions import Region, Sliceable, extent, read, within

_PIECE_VOXELS = 2**23


def foreground(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Whatever is neither zero nor NaN."""
    found: NDArray[np.bool_] = np.abs(values) > 0 if values.dtype.kind == "f" else values != 0
    return found


def clip(region: Region, shape: tuple[int, ...]) -> Region:
    return tuple(slice(max(s.start, 0), min(s.stop, n)) for s, n in zip(region, shape, strict=True))


def pieces(mask: Sliceable, region: Region) -> Iterator[Region]:
    """Parts of `region` that span it along x, are modest in size, and do not share the mask's chunks."""
    chunks = getattr(mask, "chunksize", None) or getattr(mask, "chunks", None) or (1, 1, 1)
    _, rows, columns = extent(region)
    # A lazy array may be one huge chunk, which we must not ask for at once.
    depth = max(min(chunks[0], 16 * _PIECE_VOXELS // (min(chunks[1], rows) * columns)), 1)
    height = max(_PIECE_VOXELS // (depth * columns * chunks[1]), 1) * chunks[1]
    depth *= max(_PIECE_VOXELS // (depth * min(height, rows) * columns), 1)
    for slices in _aligned(region[0], depth):
        for lines in _aligned(region[1], height):
            yield slices, lines, region[2]


def _aligned(span: slice, step: int) -> Iterator[slice]:
    for start in range(span.start - span.start % step, span.stop, step):
        yield slice(max(start, span.start), min(start + step, span.stop))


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
