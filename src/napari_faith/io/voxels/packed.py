"""Reading and writing of voxels compressed as one stream, which can only be read from its start.

Each process unpacks such a stream once, into a temporary file that the system removes when the process ends.
"""

import bz2
import gzip
import math
import os
import shutil
import struct
import tempfile
import threading
import weakref
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path
from typing import BinaryIO, Literal, cast

import numpy as np
from numpy.typing import DTypeLike

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import check_shape, damaged, truncated
from napari_faith.io.metadata.axes import AxisRoles
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.system.resources import available_cpus
from napari_faith.typing import DType

#: Up to this size a stream is unpacked on opening, so that damage shows at once.
EAGER_BYTES = 64 * 2**20
_PIECE = 2**20
#: A writer may pad the voxels, but more than this means that the header is wrong.
_SLACK = 16
# More compressing threads would wait for the slices to be read.
_MOST_THREADS = 4
_HEADERS = {"gzip": b"\x1f\x8b\x08\0\0\0\0\0\x04\xff", "zlib": b"\x78\x01"}
_LAST_BLOCK = b"\x03\0"


def _gzip(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    return iter(partial(gzip.GzipFile(fileobj=file).read, _PIECE), b"")


def _bzip2(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    return iter(partial(bz2.BZ2File(file).read, _PIECE), b"")


def _zlib(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    while not stream.eof:
        data = stream.unconsumed_tail or file.read(_PIECE // 16)
        piece = stream.decompress(data, _PIECE)
        if not data and not piece:
            raise EOFError
        yield piece


def _run_lengths(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    """Decode Amira's HxByteRLE."""
    data = b""
    while more := file.read(_PIECE // 16):
        data += more
        at, runs = 0, []
        while at + 1 < len(data):
            if (control := data[at]) < 128:
                runs.append(data[at + 1 : at + 2] * control)
                at += 2
            elif at + control - 127 <= len(data):
                runs.append(data[at + 1 : at + control - 127])
                at += control - 127
            else:
                break
        data = data[at:]
        yield b"".join(runs)


def _pairs(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    """Decode Scanco's runs of any bytes: each value is followed by its length."""
    while data := file.read(_PIECE // 16):
        values, lengths = np.frombuffer(data, np.uint8).reshape(-1, 2).T
        yield values.repeat(lengths).tobytes()


def _two_values(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    """Decode Scanco's runs of a mask: two values, then lengths of each in turn. 255 is 254 and more of the same."""
    values, turns = np.frombuffer(file.read(2), np.uint8), 0
    while data := file.read(_PIECE // 16):
        lengths = np.frombuffer(data, np.uint8)
        changes = turns + np.r_[0, np.cumsum(lengths != 255)]
        yield values[changes[:-1] % 2].repeat(np.minimum(lengths, 254)).tobytes()
        turns = changes[-1]


class _Part:
    """A file that ends at a given byte."""

    def __init__(self, file: BinaryIO, end: int) -> None:
        self._file, self._end = file, end

    def read(self, size: int) -> bytes:
        return self._file.read(min(size, self._end - self._file.tell()))


def _text(file: BinaryIO, dtype: DType) -> Iterator[bytes]:
    rest = b""
    while (more := file.read(_PIECE)) or rest:
        words = (rest + more).replace(b",", b" ").split()
        rest = words.pop() if more and words and more.endswith(words[-1][-1:]) else b""
        if len(rest) > 100:
            raise ValueError("its voxels are not numbers in text")
        # In Amira files, "@" begins the next field.
        end = next((n for n, word in enumerate(words) if word.startswith(b"@")), None)
        yield np.array([float(w) if dtype.kind == "f" else int(w) for w in words[:end]], dtype).tobytes()
        if end is not None:
            return


#: Name: (decoder, the most bytes that one byte can unpack to).
_CODECS: dict[str, tuple[Callable[[BinaryIO, DType], Iterator[bytes]], float]] = {
    "gzip": (_gzip, 1040),
    "zlib": (_zlib, 1040),
    "bzip2": (_bzip2, 2e6),
    "rle": (_run_lengths, 64),
    "pairs": (_pairs, 128),
    "two values": (_two_values, 254),
    "text": (_text, 8),
}


@dataclass(frozen=True)
class _Stream:
    path: Path
    stamp: tuple[int, ...]
    codec: str
    start: int
    end: int | None
    length: int
    dtype: DType


class _Unpacked:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: FileIO | None = None

    def __del__(self) -> None:
        if self.file is not None:
            self.file.close()


_IN_USE: "weakref.WeakValueDictionary[_Stream, _Unpacked]" = weakref.WeakValueDictionary()
# A cluster worker gets a new copy of the reader with each task, and must not unpack for each.
_LATEST: deque[_Unpacked] = deque(maxlen=1)
_LOCK = threading.Lock()


class PackedArray(RawArray):
    """Voxels in a compressed stream from byte `start` of a file to `end`, `skip` bytes into what it unpacks to."""

    shares_handle = True

    def __init__(
        self,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        codec: str,
        *,
        start: int = 0,
        end: int | None = None,
        skip: int = 0,
        roles: AxisRoles = ("z", "y", "x"),
    ) -> None:
        super().__init__(path, check_shape(path, shape), dtype, skip, roles=roles)
        status = path.stat()
        length = skip + math.prod(shape) * self.stored.itemsize
        if min(start, skip) < 0 or length > (status.st_size - start) * _CODECS[codec][1]:
            raise damaged(path, f"it is truncated, or too small for the {shape_text(shape)} voxels in its header")
        stamp = (status.st_size, status.st_mtime_ns, status.st_ino)
        self._stream = _Stream(path, stamp, codec, start, end, length, self.stored)
        self._unpacked = self._find_unpacked()
        if self._unpacked.file is None:
            _check_disk_space(self._stream)
        if length <= EAGER_BYTES or (codec == "gzip" and not _trailer_agrees(self._stream)):
            self.open()

    def _find_unpacked(self) -> _Unpacked:
        with _LOCK:
            unpacked = _IN_USE.setdefault(self._stream, _Unpacked())
            _LATEST.append(unpacked)
        return unpacked

    def open(self) -> AbstractContextManager[FileIO]:
        with self._unpacked.lock:
            if self._unpacked.file is None:
                self._unpacked.file = _unpack(self._stream)
            return nullcontext(self._unpacked.file)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_unpacked"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._unpacked = self._find_unpacked()


def _scratch_folder() -> str:
    # Many Linux systems keep /tmp in memory, and /var/tmp on disk.
    usual = tempfile.gettempdir()
    on_disk = usual == "/tmp" and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return "/var/tmp" if on_disk else usual


def _check_disk_space(stream: _Stream) -> None:
    folder = _scratch_folder()
    if stream.length > (free := shutil.disk_usage(folder).free):
        raise FaithError(
            f"{stream.path} must be unpacked whole, to {stream.length / 1e9:.3g} GB, and {folder} has "
            f"{free / 1e9:.3g} GB free. Set TMPDIR to a folder with room, or save the scan uncompressed."
        )


def _trailer_agrees(stream: _Stream) -> bool:
    """Return whether a gzip file ends with its unpacked length, as it does unless cut short or joined from several."""
    with stream.path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(4), "little") == stream.length % 2**32


def _unpack(stream: _Stream) -> FileIO:
    _check_disk_space(stream)
    target = tempfile.TemporaryFile(buffering=0, prefix="faith-", dir=_scratch_folder())  # noqa: SIM115
    try:
        written = 0
        for piece in _pieces(stream):
            rest = memoryview(piece)[: max(stream.length - written, 0)]
            while rest:
                rest = rest[target.write(rest) :]
            written += len(piece)
            # A run-length stream has no end mark, so what follows it is not voxels.
            if written >= stream.length and stream.codec == "rle":
                break
            if written > stream.length + _SLACK:
                raise damaged(stream.path, "it holds more voxels than its header says")
        if written < stream.length:
            raise truncated(stream.path)
    except BaseException:
        target.close()
        raise
    return target


def _pieces(stream: _Stream) -> Iterator[bytes]:
    with stream.path.open("rb") as file:
        file.seek(stream.start)
        source = cast(BinaryIO, _Part(file, stream.end)) if stream.end else file
        try:
            yield from _CODECS[stream.codec][0](source, stream.dtype)
        except EOFError:
            raise truncated(stream.path) from None
        except (zlib.error, gzip.BadGzipFile, ValueError, OverflowError) as error:
            raise damaged(stream.path, f"its voxels do not unpack ({str(error)[:100]})") from None


def write_deflated(file: BinaryIO, pieces: Iterable[bytes | memoryview], wrapper: Literal["gzip", "zlib"]) -> None:
    """Write `pieces` as one stream, compressed on several threads. They must not change once they are handed over."""
    update = zlib.crc32 if wrapper == "gzip" else zlib.adler32
    checksum, length = update(b""), 0
    threads = min(available_cpus(), _MOST_THREADS)
    waiting: deque[Future[bytes]] = deque()
    file.write(_HEADERS[wrapper])
    with ThreadPoolExecutor(threads) as pool:
        for piece in pieces:
            data = memoryview(piece).cast("B")
            waiting.append(pool.submit(_blocks, data))
            checksum, length = update(data, checksum), length + len(data)
            if len(waiting) > threads:
                file.write(waiting.popleft().result())
        file.writelines(blocks.result() for blocks in waiting)
    trailer = struct.pack("<2I", checksum, length % 2**32) if wrapper == "gzip" else struct.pack(">I", checksum)
    file.write(_LAST_BLOCK + trailer)


def _blocks(data: memoryview) -> bytes:
    """Compress `data` into deflate blocks that end on a byte, so that they can be joined. Masks pack best as runs."""
    packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)
