"""A field is a volume of bits, labels or floats that one stage stores for the next, with a file for each chunk."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np
from numcodecs import Zstd  # type: ignore[import-untyped]
from numpy.typing import NDArray

from napari_faith.system.atomic import write_whole
from napari_faith.system.npy import array_from
from napari_faith.typing import Bools, DType, Mask, Region, Shape, Voxels
from napari_faith.volume.regions import corner, extent, split, split_between_chunks, within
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
    voxels = np.unpackbits(np.ascontiguousarray(bits).view(np.uint8).reshape(-1), bitorder="little")
    return voxels.reshape(*bits.shape[:2], -1)[..., :width]


@dataclass(frozen=True)
class ArrayStore:
    """A folder of compressed arrays, each filed under a name and the corner of its region."""

    folder: Path
    #: Where files are begun. None is the system's folder for that.
    scratch: Path | None

    def file(self, name: str, region: Region) -> Path:
        return self.folder / "{}/{}/{}.{}".format(*corner(region), name)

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
    """A store whose files are only the keys of a dict."""

    scratch: None = None
    contents: dict[Path, bytes] = field(default_factory=dict, compare=False)

    def _put(self, file: Path, content: bytes) -> None:
        self.contents[file] = content

    def _get(self, file: Path) -> bytes:
        return self.contents[file]


@dataclass(frozen=True)
class Field:
    """A stored volume of any type. A mask has the type bool, and takes one bit for each voxel."""

    store: ArrayStore
    name: str
    shape: Shape
    chunk: Shape
    dtype: DType

    @property
    def is_mask(self) -> bool:
        return self.dtype.kind == "b"

    def write(self, region: Region, values: Voxels) -> None:
        """Store the chunk at `region`."""
        self.store.save(self.name, region, packed(values) if self.is_mask else values.astype(self.dtype, copy=False))

    def files(self, region: Region) -> Iterator[Path]:
        return (self.store.file(self.name, part) for part in split(region, self.chunk))

    def bits(self, region: Region) -> Bits:
        """Read the packed bits of a mask's chunks that lie one above the other."""
        return np.concatenate([self.store.load(self.name, part) for part in split(region, self.chunk)])

    def read(self, region: Region, load: Callable[[Shape], Voxels] | None = None) -> Voxels:
        """Read any box of voxels. `load` stands in for `chunk_at`, to keep chunks that are needed again."""
        voxels = np.empty(extent(region), self.dtype)
        for part in product(*map(split_between_chunks, region, self.chunk)) if voxels.size else ():
            start = tuple(span.start - span.start % side for span, side in zip(part, self.chunk, strict=True))
            z, y, x = (slice(span.start - first, span.stop - first) for span, first in zip(part, start, strict=True))
            chunk = (load or self.chunk_at)(start)
            if self.is_mask:
                skipped = x.start - x.start % 64
                bits = unpacked(chunk[z, y, skipped // 64 : -(-x.stop // 64)], x.stop - skipped)
                voxels[within(part, region)] = bits[..., x.start - skipped :].view(np.bool_)
            else:
                voxels[within(part, region)] = chunk[z, y, x]
        return voxels

    def chunk_at(self, start: Shape) -> Voxels:
        return self.store.load(self.name, tuple(slice(first, None) for first in start))


class FieldArray:
    """A field as an array to slice. It keeps so many chunks, or by default a mask's whole layer of them."""

    ndim = 3

    def __init__(self, field: Field, kept_chunks: int | None = None) -> None:
        self._field, self.shape, self.dtype = field, field.shape, field.dtype
        # A layer of anything but bits is too large to keep, so readers are told to take whole chunks.
        self.chunks = None if field.is_mask else field.chunk
        layer = -(-field.shape[1] // field.chunk[1]) * -(-field.shape[2] // field.chunk[2])
        self._load = lru_cache(kept_chunks or layer * field.is_mask)(field.chunk_at)

    def __reduce__(self) -> tuple[object, ...]:
        return FieldArray, (self._field, self._load.cache_parameters()["maxsize"])

    def __getitem__(self, key: object) -> Voxels:
        box, rest = box_of_index(key, self.shape)
        return self._field.read(box, self._load)[rest]
