"""One gzip or zlib stream, compressed on several threads."""

import struct
import zlib
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import BinaryIO, Literal

from napari_faith.system.resources import available_cpus

# More would wait for the slices to be read.
_MOST_THREADS = 4
_HEADERS = {"gzip": b"\x1f\x8b\x08\0\0\0\0\0\x04\xff", "zlib": b"\x78\x01"}
_LAST_BLOCK = b"\x03\0"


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
