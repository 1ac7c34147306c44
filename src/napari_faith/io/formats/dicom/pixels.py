"""Where a DICOM file's frames lie, and how to decode them.

pydicom's own decoders for JPEG Lossless and JPEG-LS need packages under the GPL, so imagecodecs does this.
"""

import struct
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import damaged, truncated
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.io.voxels.planes import Plane, RawPlane, read_byte_ranges
from napari_faith.typing import DType, Voxels

_CODECS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k"),
    uid.RLELossless: "dicomrle",
}
_UNDEFINED_LENGTH = 0xFFFFFFFF
_ITEM, _END_OF_ITEMS = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_FRAME_MARKS = (b"\xff\xd8\xff", b"\xff\x4f\xff")


def frame_planes(path: Path, file: BinaryIO, header: pydicom.Dataset, count: int) -> tuple[list[Plane], DType]:
    """Locate the frames, and return them with their stored type. `file` is at the pixel data, where pydicom stopped."""
    syntax = header.file_meta.get("TransferSyntaxUID")
    implicit, little = header.original_encoding
    order = "<" if little else ">"
    shape = (int(header.Rows), int(header.Columns))
    kind = "f" if "PixelRepresentation" not in header else "i" if header.PixelRepresentation else "u"
    stored = np.dtype(f"{order}{kind}{header.BitsAllocated // 8}")
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        return [_DeflatedFrame(path, n, (count, *shape), stored) for n in range(count)], stored
    element = file.read(8 if implicit else 12)
    start, size = file.tell(), path.stat().st_size
    if len(element) < (8 if implicit else 12):
        raise truncated(path)
    (length,) = struct.unpack(f"{order}I", element[-4:])
    if length != _UNDEFINED_LENGTH:
        row = shape[1] * stored.itemsize
        if start + length > size:
            raise truncated(path)
        if length < (needed := count * shape[0] * row) or length >= needed + row + 1:
            raise damaged(path, f"it has {length:,} bytes of pixels, which do not fit {shape_text((count, *shape))}")
        return [
            RawPlane(path, start + n * shape[0] * row, stored, (row, stored.itemsize)) for n in range(count)
        ], stored
    if syntax not in _CODECS:
        raise FaithError(f"{path} is compressed as {getattr(syntax, 'name', syntax)}. Export it uncompressed.")
    frames = _frames(path, file, count, size)
    return [_EncodedFrame(path, tuple(fragments), _CODECS[syntax], shape, stored) for fragments in frames], stored


def _frames(path: Path, file: BinaryIO, count: int, size: int) -> list[list[tuple[int, int]]]:
    """List the (start, length) of each frame's fragments."""
    items, begins = [], []
    while (item := file.read(11))[:4] != _END_OF_ITEMS:
        start, length = file.tell() - len(item) + 8, int.from_bytes(item[4:8], "little")
        if len(item) < 8 or item[:4] != _ITEM or start + length > size:
            raise truncated(path)
        items.append((start, length))
        begins.append(item[8:] in _FRAME_MARKS)
        file.seek(start + length)
    # The first item is a table of offsets, which may be empty.
    fragments = items[1:]
    if len(fragments) == count:
        return [[fragment] for fragment in fragments]
    firsts = [0] if count == 1 else [n for n, mark in enumerate(begins[1:]) if mark]
    if len(firsts) != count or not fragments:
        raise damaged(path, f"it should have {count} frames, but has {min(len(firsts), len(fragments))}")
    return [fragments[a:b] for a, b in pairwise([*firsts, len(fragments)])]


@dataclass(frozen=True)
class _EncodedFrame:
    path: Path
    fragments: tuple[tuple[int, int], ...]
    codec: str
    shape: tuple[int, int]
    stored: DType

    def decode(self, rows: range, columns: range) -> Voxels:
        data = read_byte_ranges(self.path, self.fragments)
        if self.codec == "dicomrle":
            flat = np.frombuffer(imagecodecs.dicomrle_decode(data, self.stored), self.stored)
            return flat[: self.shape[0] * self.shape[1]].reshape(self.shape)
        # JPEG knows no sign, so negative values come as their bit patterns.
        return np.asarray(getattr(imagecodecs, f"{self.codec}_decode")(data)).astype(self.stored)


@dataclass(frozen=True)
class _DeflatedFrame:
    path: Path
    index: int
    shape: tuple[int, ...]
    stored: DType

    def decode(self, rows: range, columns: range) -> Voxels:
        pixels = np.frombuffer(pydicom.dcmread(self.path).PixelData, self.stored, int(np.prod(self.shape)))
        image: Voxels = pixels.reshape(self.shape)[self.index]
        return image


class StoredBits(BoxReader):
    """An array of the low `bits` of each value, with their sign. The bits above may hold anything, even an overlay."""

    def __init__(self, words: BoxReader, bits: int) -> None:
        super().__init__(words.path, words.shape, words.dtype)
        self.words, self.chunks = words, words.chunks
        self.spare = 8 * words.dtype.itemsize - bits

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        box = self.words.read_box(z, y, x)
        box <<= self.spare
        box >>= self.spare
        return box
