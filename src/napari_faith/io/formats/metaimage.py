"""MetaImage: .mha, and .mhd beside raw data."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.io.checks import check_file_size, check_shape, damaged
from napari_faith.io.metadata.axes import assign_axes
from napari_faith.io.metadata.geometry import MASK_KEY, SCAN_UNIT_KEY, ascii_unit, from_xyz, to_xyz
from napari_faith.io.metadata.headers import HeaderFields, data_file, numbers_text, read_attached
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.io.voxels.packed import PackedArray, write_deflated
from napari_faith.io.voxels.planes import listed_names, raw_slices
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.typing import DType, Voxels
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.units import in_millimetres, in_unit, unit_symbol

_TYPES = {
    "MET_UCHAR": "u1",
    "MET_CHAR": "i1",
    "MET_USHORT": "u2",
    "MET_SHORT": "i2",
    "MET_UINT": "u4",
    "MET_INT": "i4",
    "MET_ULONG": "u4",
    "MET_LONG": "i4",
    "MET_ULONG_LONG": "u8",
    "MET_LONG_LONG": "i8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
_TRUTH = {"True": True, "False": False, "1": True, "0": False}
_UNIT_KEY = "napari_faith_unit"
_MATRIX_KEYS = "TransformMatrix", "Rotation", "Orientation"


def read(path: Path, options: OpenOptions) -> Volume:
    text, end = read_attached(path, rb"ElementDataFile[ \t]*=[ \t]*LOCAL[ \t]*\r?\n")
    lines = text.split("\n")
    fields = HeaderFields(path, (line.partition("=")[::2] for line in lines))
    name = fields.text("ElementDataFile")
    if (count := fields.integer("NDims")) not in (2, 3, 4):
        raise damaged(path, f"NDims is {count}, but a volume has 3 axes")
    shape = check_shape(path, [*fields.integers("DimSize", count)[::-1], fields.integer("ElementNumberOfChannels", 1)])
    roles = assign_axes("tzyxc"[-len(shape) :], shape, options)
    big = fields.choice(fields.first_of("BinaryDataByteOrderMSB", "ElementByteOrderMSB"), _TRUTH, False)
    dtype = np.dtype((">" if big else "<") + fields.choice("ElementType", _TYPES))
    skip = fields.integer("HeaderSize", 0)
    codec = "zlib" if fields.choice("CompressedData", _TRUTH, False) else None
    codec = codec if fields.choice("BinaryData", _TRUTH, True) else "text"

    array: BoxReader
    last = max(n for n, line in enumerate(lines) if "ElementDataFile" in HeaderFields(path, [line.partition("=")[::2]]))
    if (names := listed_names(path, name, lines[last + 1 :])) is not None:
        if codec or shape[-1] > 1:
            raise FaithError(f"{path} lists slice files that are compressed or in colour. Save it as one .mha.")
        array = raw_slices(path, names, shape[:-1], dtype, skip)
        files = tuple(plane.path for plane in array.planes)
    else:
        data, start = (path, end) if name.upper() == "LOCAL" else (data_file(path, name), 0)
        files, size = (data,), data.stat().st_size
        if codec:
            start = skip if skip > 0 else start
            if "CompressedDataSize" in fields and start + fields.integer("CompressedDataSize") > size:
                raise damaged(data, "it is truncated, being shorter than its CompressedDataSize")
            array = PackedArray(data, shape, dtype, codec, start=start, roles=roles)
        else:
            start = max(size - math.prod(shape) * dtype.itemsize, start) if skip == -1 else skip or start
            check_file_size(data, shape if shape[-1] > 1 else shape[:-1], dtype, start, source=path.name, slack=2)
            array = RawArray(data, shape, dtype, start, roles=roles)
    return Volume(
        array,
        _geometry(fields, count),
        files=files,
        is_mask=MASK_KEY in fields,
        is_oriented=fields.first_of(*_MATRIX_KEYS) in fields,
    )


def _geometry(fields: HeaderFields, count: int) -> Geometry:
    spacing = fields.reals(fields.first_of("ElementSpacing", "ElementSize"), count, default=[1.0] * count)
    origin = fields.reals(fields.first_of("Offset", "Position", "Origin"), count, default=[0.0] * count)
    key = fields.first_of(*_MATRIX_KEYS)
    axes = np.reshape(fields.reals(key, count**2, default=np.eye(count).ravel().tolist()), (count, count))
    kept = min(count, 3)
    steps = np.eye(3)
    with np.errstate(over="ignore"):
        steps[:kept, :kept] = (axes.T * spacing)[:kept, :kept]
    geometry = from_xyz(steps, [*origin, 0.0][:3], fields.get(fields.first_of(_UNIT_KEY, "DistanceUnits")))
    return in_unit(geometry, unit_symbol(fields.get(SCAN_UNIT_KEY)) or geometry.unit)


def write(path: Path, slices: Iterator[Voxels], shape: Sequence[int], dtype: DType, geometry: Geometry) -> None:
    if path.suffix.lower() == ".mhd":
        data = path.with_suffix(".raw")
        with data.open("wb") as file:
            for image in slices:
                file.write(image.data)
        path.write_bytes(_header(shape, dtype, geometry, data.name, None))
        return
    with path.open("wb") as file:
        start = file.write(_header(shape, dtype, geometry, "LOCAL", 0))
        write_deflated(file, (image.data for image in slices), "zlib")
        length = file.tell() - start
        file.seek(0)
        file.write(_header(shape, dtype, geometry, "LOCAL", length))


def _header(shape: Sequence[int], dtype: DType, geometry: Geometry, data: str, packed_length: int | None) -> bytes:
    unit, geometry = geometry.unit, in_millimetres(geometry)
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": packed_length is not None,
        # A fixed width lets the true length be written over the first guess.
        "CompressedDataSize": None if packed_length is None else f"{packed_length:<20d}",
        "TransformMatrix": numbers_text(np.array(geometry.direction)[::-1, ::-1].T.ravel()),
        "Offset": numbers_text(to_xyz(geometry)[1]),
        "ElementSpacing": numbers_text(geometry.spacing[::-1]),
        MASK_KEY: 1,
        _UNIT_KEY: geometry.unit and ascii_unit(geometry.unit),
        SCAN_UNIT_KEY: ascii_unit(unit) if unit and unit != geometry.unit else None,
        "DimSize": " ".join(str(n) for n in shape[::-1]),
        "ElementType": next(name for name, code in _TYPES.items() if code == dtype.str[1:]),
        # These two words have a meaning where a name is expected.
        "ElementDataFile": f"./{data}" if data != "LOCAL" and data.upper().startswith(("LIST", "LOCAL")) else data,
    }
    return "".join(f"{key} = {value}\n" for key, value in fields.items() if value is not None).encode("utf-8")
