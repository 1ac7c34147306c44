"""What one stage of a run leaves on disk for the next."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
from numcodecs import Zstd  # type: ignore[import-untyped]
from numpy.typing import NDArray

from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid
from napari_faith.system.atomic import write_whole
from napari_faith.system.npy import array_from
from napari_faith.typing import Bools, Mask, Region, Shape, Voxels
from napari_faith.volume.regions import extent, split, within
from napari_faith.volume.slicing import box_of_index

#: A mask of shape (z, y, x) as (z, y, ⌈x / 64⌉): voxel x is bit x % 64 of word x // 64. Spare bits are 0.
Bits = NDArray[np.uint64]

_CODEC = Zstd(level=1, checksum=True)


def packed(mask: Mask | Bools) -> Bits:
    depth, height, width = mask.shape
    if width % 64 == 0:  # one long row is packed several times faster than many short ones
        octets = np.packbits(mask.reshape(-1), bitorder="little").reshape(depth, height, -1)
    else:
        octets = np.zeros((depth, height, -(-width // 64) * 8), np.uint8)
        octets[..., : -(-width // 8)] = np.packbits(mask, axis=2, bitorder="little")
    return octets.view("<u8")


def unpacked(bits: Bits, width: int) -> Mask:
    voxels = np.unpackbits(bits.view(np.uint8).reshape(-1), bitorder="little")
    return voxels.reshape(*bits.shape[:2], -1)[..., :width]


@dataclass(frozen=True)
class ArrayStore:
    """Compressed arrays, each filed under a name and the corner of its region."""

    folder: Path
    #: Where files are begun. None is the system's folder for that.
    scratch: Path | None

    def file(self, name: str, region: Region) -> Path:
        return self.folder / "{}/{}/{}.{}".format(*(span.start for span in region), name)

    def save(self, name: str, region: Region, array: Voxels) -> None:
        stream = io.BytesIO()
        np.save(stream, array, allow_pickle=False)
        self._put(self.file(name, region), _CODEC.encode(stream.getbuffer()))

    def load(self, name: str, region: Region) -> Voxels:
        return array_from(_CODEC.decode(self._get(self.file(name, region))))

    def _put(self, file: Path, content: bytes) -> None:
        write_whole(file, content, scratch=self.scratch)

    def _get(self, file: Path) -> bytes:
        return file.read_bytes()


@dataclass(frozen=True)
class MemoryStore(ArrayStore):
    """Its files are only names."""

    contents: dict[Path, bytes] = field(default_factory=dict)

    @classmethod
    def named(cls, name: str) -> "MemoryStore":
        return cls(Path(name), None)

    def _put(self, file: Path, content: bytes) -> None:
        self.contents[file] = content

    def _get(self, file: Path) -> bytes:
        return self.contents[file]


@dataclass(frozen=True)
class BitMask:
    """A mask at one bit per voxel, with a file for each chunk."""

    store: ArrayStore
    name: str
    shape: Shape
    chunk: Shape

    def write(self, region: Region, mask: Mask | Bools) -> None:
        self.store.save(self.name, region, packed(mask))

    def files(self, region: Region) -> Iterator[Path]:
        return (self.store.file(self.name, part) for part in split(region, self.chunk))

    def pile(self, region: Region) -> Bits:
        """The bits of chunks that lie one above the other."""
        return np.concatenate([self.store.load(self.name, part) for part in split(region, self.chunk)])


class BitReader:
    """A `BitMask` as an array of zeros and ones. It keeps a layer of chunks, for those who read slices."""

    dtype = np.dtype(np.uint8)
    ndim = 3

    def __init__(self, mask: BitMask) -> None:
        self.shape = mask.shape
        self._grid = grid = Grid(mask.shape, mask.chunk)
        self._chunk = lru_cache(grid.counts[1] * grid.counts[2])(
            lambda index: mask.store.load(mask.name, grid.region(index))
        )

    def __getitem__(self, key: object) -> Mask:
        box, rest = box_of_index(key, self.shape)
        return self._box(box)[rest]

    def _box(self, box: Region) -> Mask:
        voxels = np.empty(extent(box), np.uint8)
        sides = self._grid.block
        aligned = tuple(slice(span.start // n * n, span.stop) for span, n in zip(box, sides, strict=True))
        for cell in split(aligned, sides) if voxels.size else ():
            part = tuple(slice(max(c.start, b.start), c.stop) for c, b in zip(cell, box, strict=True))
            z, y, x = within(part, cell)
            index = self._grid.neighbour(0, [span.start // n for span, n in zip(cell, sides, strict=True)])
            voxels[within(part, box)] = unpacked(self._chunk(index)[z, y], x.stop)[..., x]
        return voxels


def store_pile(sink: ZarrMask | BitMask, region: Region, bits: Bits) -> None:
    """Of chunks that lie one above the other."""
    for part in split(region, sink.chunk):
        piece = bits[within(part, region)[0]]
        if isinstance(sink, BitMask):
            sink.store.save(sink.name, part, piece)
        else:
            sink.write(part, unpacked(piece, extent(part)[2]))
