"""The voxels of a NRRD file. pynrrd would load them whole."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_HEADER_BYTES
from napari_faith.inputs.text import read_text
from napari_faith.io.checks import check_file_size, check_shape, damaged
from napari_faith.io.formats.nrrd.placing import named_axes, place
from napari_faith.io.metadata.axes import AxisRoles, assign_axes
from napari_faith.io.metadata.geometry import MASK_KEY
from napari_faith.io.metadata.headers import HeaderFields, data_file, read_attached
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.io.voxels.packed import PackedArray
from napari_faith.io.voxels.slice_files import listed_names, raw_slices
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.typing import DType
from napari_faith.volume import Volume

_SPELLINGS = {
    "i1": "int8, int8_t, signed char",
    "u1": "uint8, uint8_t, uchar, unsigned char",
    "i2": "int16, int16_t, short, short int, signed short, signed short int",
    "u2": "uint16, uint16_t, ushort, unsigned short, unsigned short int",
    "i4": "int32, int32_t, int, signed int",
    "u4": "uint32, uint32_t, uint, unsigned int",
    "i8": "int64, int64_t, long long, long long int, signed long long, signed long long int",
    "u8": "uint64, uint64_t, ulonglong, unsigned long long, unsigned long long int",
    "f4": "float",
    "f8": "double",
}
_TYPES = {word: code for code, words in _SPELLINGS.items() for word in words.split(", ")}
_CODECS = {"raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_CODECS |= dict.fromkeys(("ascii", "text", "txt"), "text")


def read(path: Path, options: OpenOptions) -> Volume:
    if path.suffix.lower() == ".nhdr":
        text, end = read_text(path, limit=MAX_HEADER_BYTES), 0
    else:
        text, end = read_attached(path, rb"\r?\n\r?\n")
    lines = [line.strip() for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines or not lines[0].startswith("NRRD"):
        raise damaged(path, "it does not begin with NRRD")
    fields = HeaderFields(path, (line.partition(":")[::2] for line in lines))
    shape = check_shape(path, fields.integers("sizes", fields.integer("dimension"))[::-1])
    axes = named_axes(fields, shape, options)
    roles = assign_axes(axes, shape, options)
    codec = fields.choice("encoding", _CODECS)
    dtype = np.dtype(fields.choice("type", _TYPES))
    if dtype.itemsize > 1 and codec != "text":
        dtype = np.dtype(fields.choice("endian", {"little": "<", "big": ">"}) + dtype.str[1:])

    array: BoxReader
    name = fields.get("data file") if end else fields.text("data file")
    last = max((n for n, line in enumerate(lines) if re.match(r"data ?file", line, re.IGNORECASE)), default=0)
    if name and (names := listed_names(path, name, lines[last + 1 :])) is not None:
        if codec != "raw" or fields.integer("line skip", 0):
            raise FaithError(f"{path} lists slice files that are not plain raw data. Save it as one .nrrd.")
        array = raw_slices(path, names, shape, dtype, fields.integer("byte skip", 0))
        files = tuple(plane.path for plane in array.planes)
    else:
        data, start = (data_file(path, name), 0) if name else (path, end)
        array, files = _array(data, start, fields, shape, dtype, codec, roles), (data,)
    geometry, caveats = place(fields, lines, shape, axes, options)
    return Volume(
        array, geometry, files=files, is_mask=MASK_KEY in fields, caveats=caveats, is_oriented="space" in fields
    )


def _array(
    data: Path, start: int, fields: HeaderFields, shape: Sequence[int], dtype: DType, codec: str, roles: AxisRoles
) -> RawArray:
    with data.open("rb") as file:
        file.seek(start)
        for _ in range(fields.integer("line skip", 0)):
            if not file.readline(MAX_HEADER_BYTES) or file.tell() > start + MAX_HEADER_BYTES:
                raise damaged(data, "it has fewer lines than its header says to skip")
        start = file.tell()
    skip = fields.integer("byte skip", 0)
    if codec == "text":
        return PackedArray(data, shape, dtype, codec, start=start + max(skip, 0), roles=roles)
    if codec != "raw":
        return PackedArray(data, shape, dtype, codec, start=start, skip=max(skip, 0), roles=roles)
    start = max(data.stat().st_size - math.prod(shape) * dtype.itemsize, start) if skip == -1 else start + skip
    check_file_size(data, shape, dtype, start, source=fields.path.name, slack=2)
    return RawArray(data, shape, dtype, start, roles=roles)
