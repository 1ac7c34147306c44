"""Amira and Avizo .am files with a uniform lattice."""

import math
import mmap
import re
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.io.checks import check_file_size, check_shape, damaged, truncated
from napari_faith.io.metadata.axes import assign_axes
from napari_faith.io.metadata.geometry import make_geometry
from napari_faith.io.metadata.headers import HeaderFields, read_attached
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.packed import PackedArray
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Geometry, Volume

_TYPES = {
    "byte": "u1",
    "sbyte": "i1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_CODECS = {"HxZip": "zlib", "HxByteRLE": "rle"}
_SECTION = rb"[\r\n]@%s[ \t]*\r?\n"
_FIELD = re.compile(
    r"^[ \t]*Lattice[ \t]*\{[ \t]*(?P<type>\w+)(?:\[(?P<samples>\d{1,6})\])?"
    r"[ \t]+(?P<name>\w+)[ \t]*\}[ \t=]*"
    r"@(?P<number>\d{1,6})(?:[ \t]*\([ \t]*(?P<codec>\w+)[ \t]*,[ \t]*(?P<length>\d{1,18})[ \t]*\))?",
    re.MULTILINE | re.ASCII,
)


def read(path: Path, options: OpenOptions) -> Volume:
    text, start = read_attached(path, _SECTION % rb"\d{1,6}")
    first_line = text.partition("\n")[0].upper()
    if not re.match(r"#\s*(AMIRAMESH|AVIZO)", first_line):
        raise damaged(path, "it does not begin with # AmiraMesh or # Avizo")
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    found = re.findall(r'\b(Lattice(?=[ \t]+\d)|BoundingBox|CoordType|Coordinates(?=[ \t]+"))[ \t]+([^\n{}]*)', text)
    fields = HeaderFields(path, ((key, re.split(r"(?<!\d),|,(?!\d)|#", value)[0]) for key, value in found))
    arrays = list(_FIELD.finditer(text))
    if not arrays or "Lattice" not in fields or (fields.get("CoordType") or "uniform") != "uniform":
        raise FaithError(f"{path} holds no uniform lattice. Export the volume from Amira as a scalar field.")
    grid = check_shape(path, fields.integers("Lattice", 3)[::-1])
    names = [match["name"] for match in arrays]
    chosen = arrays[options.pick_index("dataset", len(arrays), names)]
    order = "=" if "ASCII" in first_line else "<" if "LITTLE-ENDIAN" in first_line else ">"

    def layout(match: re.Match[str]) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
        dtype = HeaderFields(path, [("the type", match["type"])]).choice("the type", _TYPES)
        return check_shape(path, (*grid, int(match["samples"] or 1))), np.dtype(order + dtype)

    if not (opening := re.search(r"\n@(\d{1,6})[ \t]*\n\Z", text)):
        raise truncated(path)
    # Voxels can look like a section's mark, so each earlier field is stepped over, not searched.
    for earlier in arrays[: arrays.index(chosen)]:
        shape, dtype = layout(earlier)
        start += 0 if order == "=" else int(earlier["length"] or math.prod(shape) * dtype.itemsize)
    if opening[1] != chosen["number"]:
        start = _find_section(path, chosen["number"], start)

    shape, dtype = layout(chosen)
    roles = assign_axes("zyxc", shape, options)
    array: RawArray
    if chosen["codec"]:
        codec = HeaderFields(path, [("the compression", chosen["codec"])]).choice("the compression", _CODECS)
        if start + int(chosen["length"]) > path.stat().st_size:
            raise truncated(path)
        array = PackedArray(path, shape, dtype, codec, start=start, roles=roles)
    elif order == "=":
        array = PackedArray(path, shape, dtype, "text", start=start, roles=roles)
    else:
        is_last = not re.search(rf"@{int(chosen['number']) + 1}\b", text)
        check_file_size(path, shape, dtype, start, slack=8 if is_last else path.stat().st_size)
        array = RawArray(path, shape, dtype, start, roles=roles)
    return Volume(array, _geometry(fields, grid))


def _find_section(path: Path, number: str, start: int) -> int:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        match = re.compile(_SECTION % number.encode("ascii")).search(data, max(min(start, len(data)) - 1, 0))
        end = match.end() if match else None
        del match  # it holds the map open
    if end is None:
        raise truncated(path)
    return end


def _geometry(fields: HeaderFields, grid: tuple[int, ...]) -> Geometry:
    if "BoundingBox" not in fields:
        return Geometry()
    box = fields.reals("BoundingBox", 6)
    low, high = box[4::-2], box[5::-2]
    # The box spans voxel centres.
    spacing = [(b - a) / (n - 1) if n > 1 else 1.0 for a, b, n in zip(low, high, grid, strict=True)]
    return make_geometry(spacing, fields.get("Coordinates"), low)
