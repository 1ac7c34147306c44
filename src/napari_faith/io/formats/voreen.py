"""Voreen: a .dat text header beside raw data."""

import re
from pathlib import Path

from napari_faith.inputs.limits import MAX_HEADER_BYTES
from napari_faith.inputs.text import read_text
from napari_faith.io.checks import check_file_size, check_shape
from napari_faith.io.metadata.geometry import make_geometry
from napari_faith.io.metadata.headers import HeaderFields, data_file
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Geometry, Volume

_TYPES = {
    "UCHAR": "u1",
    "CHAR": "i1",
    "USHORT": "u2",
    "USHORT_12": "u2",
    "SHORT": "i2",
    "UINT": "u4",
    "INT": "i4",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_BYTE_ORDERS = {"big-endian": ">", "bigendian": ">", "little-endian": "<", "littleendian": "<"}


def read(path: Path, options: OpenOptions) -> Volume:
    lines = (re.split(r"(?:^|\s)#", line)[0] for line in read_text(path, limit=MAX_HEADER_BYTES).split("\n"))
    fields = HeaderFields(path, (line.partition(":")[::2] for line in lines))
    shape = check_shape(path, fields.integers("Resolution", 3)[::-1])
    dtype = fields.choice("ByteOrder", _BYTE_ORDERS, "<") + fields.choice("Format", _TYPES)
    data = data_file(path, fields.text("ObjectFileName"))
    check_file_size(data, shape, dtype, 0, source=path.name)
    geometry = Geometry()
    if "SliceThickness" in fields:
        geometry = make_geometry(fields.reals("SliceThickness", 3)[::-1], fields.get("Unit"))
    return Volume(RawArray(data, shape, dtype), geometry, files=(data,))
