"""Fraunhofer .rek: a binary header, then voxels."""

import struct
from pathlib import Path

from napari_faith.io.checks import check_file_size, check_shape, damaged, truncated
from napari_faith.io.metadata.geometry import make_geometry
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Volume

_HEADER_BYTES = 2048
_TYPES = {8: "u1", 16: "<u2", 32: "<f4"}


def read(path: Path, options: OpenOptions) -> Volume:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise truncated(path)
    width, height, bits, depth = struct.unpack_from("<4H", header)
    across, between = struct.unpack_from("<2f", header, 584)
    if bits not in _TYPES:
        raise damaged(path, f"its header gives {bits} bits per voxel, not 8, 16 or 32")
    shape = check_shape(path, (depth, height, width))
    check_file_size(path, shape, _TYPES[bits], _HEADER_BYTES)
    geometry = make_geometry((between or across, across, across), "µm")
    return Volume(RawArray(path, shape, _TYPES[bits], _HEADER_BYTES), geometry)
