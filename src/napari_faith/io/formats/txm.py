"""Zeiss .txm: an OLE2 container with a stream for each slice."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import olefile
from numpy.typing import NDArray

from napari_faith.errors import warn
from napari_faith.io.checks import check_shape, damaged, truncated
from napari_faith.io.metadata.geometry import make_geometry
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.planes import Plane, PlaneStack, read_byte_ranges
from napari_faith.io.voxels.uncompressed import RawPlane
from napari_faith.typing import DType
from napari_faith.volume import Geometry, Volume

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}


@dataclass(frozen=True)
class _ScatteredPlane:
    """A slice whose stream lies in several parts of the file, each a (start, length) in bytes."""

    path: Path
    byte_ranges: tuple[tuple[int, int], ...]
    stored: DType
    shape: tuple[int, ...]

    def decode(self, rows: range, columns: range) -> NDArray[np.integer]:
        return np.frombuffer(read_byte_ranges(self.path, self.byte_ranges), self.stored).reshape(self.shape)


def read(path: Path, options: OpenOptions) -> Volume:
    _check_container(path)
    with olefile.OleFileIO(str(path)) as ole:
        shape = check_shape(path, [_info(path, ole, n, "<I") for n in ("NoOfImages", "ImageHeight", "ImageWidth")])
        if (code := _info(path, ole, "DataType", "<I")) not in _TYPES:
            raise damaged(path, f"its DataType is {code}, not one of {list(_TYPES)}")
        stored = np.dtype(_TYPES[code])
        planes = _planes(path, ole, shape, stored)
        geometry = Geometry()
        if ole.exists("ImageInfo/PixelSize"):
            geometry = make_geometry([_info(path, ole, "PixelSize", "<f")] * 3, "µm")
    if path.suffix.lower() == ".txrm":
        warn(f"{path} holds projections, not slices. To segment the object, open its .txm reconstruction.")
    return Volume(PlaneStack(path, planes, shape[1:], stored), geometry)


def _check_container(path: Path) -> None:
    """Refuse a bad OLE2 header, since olefile allocates and loops as far as the header says."""
    with path.open("rb") as file:
        header = file.read(76)
    if len(header) < 76 or not header.startswith(olefile.MAGIC):
        raise damaged(path, "it is not an OLE2 file, as a .txm must be")
    shift, small_shift = struct.unpack_from("<2H", header, 30)
    counts = [struct.unpack_from("<I", header, at)[0] for at in (44, 64, 72)]
    if shift not in (9, 12) or small_shift != 6 or max(counts) << shift > path.stat().st_size:
        raise damaged(path, "its OLE2 header disagrees with its size")


def _info(path: Path, ole: olefile.OleFileIO, name: str, form: str) -> Any:
    stream = f"ImageInfo/{name}"
    if not ole.exists(stream) or not 4 <= ole.get_size(stream) <= 2**20:
        raise damaged(path, f"it has no {stream}")
    return struct.unpack(form, ole.openstream(stream).read(4))[0]


def _planes(path: Path, ole: olefile.OleFileIO, shape: tuple[int, ...], stored: DType) -> list[Plane]:
    """Locate each slice in the file, since olefile reads only whole streams, on one thread, in Python."""
    row, size = shape[2] * stored.itemsize, path.stat().st_size
    length = shape[1] * row
    if shape[0] * length > size:
        raise truncated(path)
    table = np.asarray(ole.fat)
    small = length < ole.minisectorcutoff
    if small:
        if not hasattr(ole, "minifat"):
            ole.loadminifat()
        mini_stream = _sector_runs(path, table, ole.root.isectStart, ole.root.size, ole.sectorsize)
        places = np.concatenate([np.arange(start, start + n, 64) for start, n in mini_stream]) + ole.sectorsize
        table = np.asarray(ole.minifat)
    planes: list[Plane] = []
    for number in range(1, shape[0] + 1):
        folder = ole.root.kids_dict.get(f"imagedata{(number + 99) // 100}")
        entry = folder and folder.kids_dict.get(f"image{number}")
        if entry is None or entry.size != length:
            raise damaged(path, f"slice Image{number} of {shape[0]} is missing or has the wrong size")
        found = _sector_runs(path, table, entry.isectStart, length, 64 if small else ole.sectorsize)
        if small:
            found = [
                (int(places[(s + n) // 64]), min(64, total - n)) for s, total in found for n in range(0, total, 64)
            ]
        else:
            found = [(start + ole.sectorsize, total) for start, total in found]
        if max(start + total for start, total in found) > size:
            raise truncated(path)
        if len(found) == 1:
            planes.append(RawPlane(path, found[0][0], stored, (row, stored.itemsize)))
        else:
            planes.append(_ScatteredPlane(path, tuple(found), stored, shape[1:]))
    return planes


def _sector_runs(
    path: Path, table: NDArray[np.integer], sector: int, length: int, sector_bytes: int
) -> list[tuple[int, int]]:
    """Follow a chain of sectors, in which `table[n]` comes after n, as runs of (start, length) in bytes."""
    found = []
    if length > len(table) * sector_bytes:
        raise truncated(path)
    while length > 0:
        if sector >= len(table):
            raise truncated(path)
        following = table[sector : sector + -(-length // sector_bytes)]
        jumps = np.flatnonzero(following != np.arange(sector + 1, sector + 1 + len(following)))
        count = int(jumps[0]) + 1 if len(jumps) else len(following)
        found.append((sector * sector_bytes, min(count * sector_bytes, length)))
        length -= count * sector_bytes
        sector = int(following[count - 1])
    return found
