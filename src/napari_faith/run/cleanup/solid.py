"""Making a mask solid: it gains all that a ball, rolling in from outside, cannot touch.

The ball is one voxel wider than the openings that are to close. Three steps find where it goes:

1. `BlockingStage` marks the places at which it would hit the mask. They reach past the mask, as the ball does.
2. Filling the holes among those marks the places that it cannot get to, too.
3. `RollingStage` leaves out what it covers from any other place.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid
from napari_faith.run.blocks.stages import Checkpoint, Tally
from napari_faith.run.blocks.stores import BitMask, BitReader, Bits, packed, store_pile
from napari_faith.run.cleanup.labelling import inverted
from napari_faith.system.jit import kernel
from napari_faith.typing import Region, Shape
from napari_faith.volume.regions import extent, overlap, split_between_chunks, whole, within

_ONE, _LAST = np.uint64(1), np.uint64(63)


@dataclass(frozen=True)
class Ball:
    """Just too wide for an `opening`, in a mask of `shape`. Along an axis of one voxel it is flat."""

    opening: int
    shape: Shape

    @property
    def spans(self) -> Shape:
        """From its first voxel to its last, along each axis. At place p, its last voxel is the mask's voxel p."""
        return tuple(self.opening if length > 1 else 0 for length in self.shape)

    @property
    def places(self) -> Shape:
        """The shape of those at which it reaches into the mask's box."""
        return tuple(length + span for length, span in zip(self.shape, self.spans, strict=True))

    @cached_property
    def _heights(self) -> NDArray[np.int64]:
        """How far it reaches along z, at each distance from its middle along x and y. Outside of it, −1."""
        z, y, x = (np.arange(span // 2 + 1) + span % 2 / 2 for span in self.spans)
        is_inside = x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 <= ((self.opening + 1) / 2) ** 2
        return np.asarray(np.pad(is_inside.sum(axis=2), ((0, 1), (0, 0))) - 1, np.int64)

    def touching(self, bits: Bits, region: Region, checkpoint: Checkpoint) -> Bits:
        """For each voxel of `region`, whether the ball that starts there holds a set bit. `bits` has `spans` more."""
        # A ball of even width has eight middle voxels.
        if self.spans[0] % 2:
            bits[:-1] |= bits[1:]
        if self.spans[1] % 2:
            bits[:, :-1] |= bits[:, 1:]
        depth, height, width = extent(region)
        touched = np.zeros((depth, height, -(-width // 64)), np.uint64)
        for slab in split_between_chunks(slice(0, depth), 8) if bits.any() else ():
            checkpoint()
            part = np.zeros((slab.stop - slab.start, height, bits.shape[2]), np.uint64)
            planes = bits[slab.start :].reshape(len(bits) - slab.start, -1)
            _spread(planes, self._heights, self.spans, bits.shape[2], part.reshape(len(part), -1))
            touched[slab] = part[..., : touched.shape[2]]
        touched[..., -1] &= ~np.uint64(0) >> np.uint64(-width % 64)
        return touched


@kernel
def _spread(planes: Bits, heights: NDArray[np.int64], spans: Shape, row: int, touched: Bits) -> None:
    """The ball is a set of columns along z, and each is looked up whole. Planes are flat, with `row` words to a row.

    Columns at the same distance along x are gathered, the farthest first, and all spread by a voxel after each lot.
    """
    radius_z, radius_y, radius_x = spans[0] // 2, spans[1] // 2, spans[2] // 2
    columns = np.empty((radius_z + 1, planes.shape[1]), np.uint64)
    lot, size = np.empty(touched.shape[1] + 4, np.uint64), touched.shape[1]
    for z in range(len(touched)):
        for reach in range(radius_z + 1):
            below, above = planes[z + radius_z - reach], planes[z + radius_z + reach]
            inner = columns[reach - 1] if reach else below
            for i in range(len(below)):
                columns[reach, i] = inner[i] | below[i] | above[i]
        out = touched[z]
        for x in range(radius_x, -1, -1):
            lot[:] = 0
            for y in range(radius_y + 1):
                if heights[x, y] > heights[x + 1, y]:
                    column = columns[heights[x, y]]
                    front, back = column[(radius_y - y) * row :], column[(radius_y + y) * row :]
                    for i in range(size):
                        lot[i] |= front[i] | back[i]
            # Spreading goes one way only, so a later lot starts further along.
            for _ in range(2):
                _widen(out)
            words, shift = (radius_x - x) // 64, np.uint64((radius_x - x) % 64)
            for i in range(size):
                out[i] |= lot[i + words] >> shift | lot[i + words + 1] << (_LAST - shift) << _ONE
        if spans[2] % 2:
            _widen(out)


@kernel
def _widen(words: Bits) -> None:
    """Set each bit whose next one is set."""
    for i in range(len(words) - 1):
        words[i] |= words[i] >> _ONE | words[i + 1] << _LAST
    words[-1] |= words[-1] >> _ONE


def _bits_of(mask: BitMask, region: Region) -> Bits:
    """`region` may reach past the mask, where no bit is set."""
    depth, height, width = extent(region)
    bits = np.zeros((depth, height, math.ceil(width / 64)), np.uint64)
    if real := overlap(region, whole(mask.shape)):
        for slices in split_between_chunks(real[0], mask.chunk[0]):
            z, y, x = within((slices, *real[1:]), region)
            voxels = np.zeros((z.stop - z.start, height, bits.shape[2] * 64), np.uint8)
            voxels[:, y, x] = BitReader(mask)[slices, *real[1:]]
            bits[z] = packed(voxels)
    return bits


@dataclass(frozen=True)
class BlockingStage:
    name: str
    ball: Ball
    mask: BitMask
    blocked: BitMask
    grid: Grid

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        region = self.grid.region(index)
        covered = tuple(slice(s.start - span, s.stop) for s, span in zip(region, self.ball.spans, strict=True))
        store_pile(self.blocked, region, self.ball.touching(_bits_of(self.mask, covered), region, checkpoint))
        return Tally()

    def files(self, index: int) -> Iterator[Path]:
        return self.blocked.files(self.grid.region(index))


@dataclass(frozen=True)
class RollingStage:
    name: str
    ball: Ball
    barred: BitMask
    #: What the result is compared with.
    reference: BitMask
    sink: ZarrMask | BitMask
    grid: Grid

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        region = self.grid.region(index)
        places = tuple(slice(s.start, s.stop + span) for s, span in zip(region, self.ball.spans, strict=True))
        free = inverted(_bits_of(self.barred, places), extent(places)[2])
        bits = inverted(self.ball.touching(free, region, checkpoint), extent(region)[2])
        store_pile(self.sink, region, bits)
        return Tally.comparing(bits, self.reference.pile(region))

    def files(self, index: int) -> Iterator[Path]:
        return self.sink.files(self.grid.region(index))
