"""GE / Waygate: a .pcr text header beside a .vol file."""

from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import check_file_size, check_shape, damaged
from napari_faith.io.detect import sibling
from napari_faith.io.metadata.geometry import make_geometry
from napari_faith.io.metadata.headers import read_sections
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Geometry, Volume

_TYPES = {"1": "uint8", "5": "uint16", "10": "float32"}


def read(path: Path, options: OpenOptions) -> Volume:
    if (fields := read_sections(path).get(("", "volumedata"))) is None:
        raise damaged(path, "it has no [VolumeData] section")
    shape = check_shape(path, [fields.integer(f"Volume_Size{axis}") for axis in "ZYX"])
    dtype = fields.choice("Format", _TYPES)
    geometry = make_geometry(fields.reals("VoxelSizeRec", 1) * 3, "mm") if "VoxelSizeRec" in fields else Geometry()
    if (data := sibling(path, ".vol") or sibling(path, ".raw")) is None:
        raise FaithError(
            f"{path} describes {shape_text(shape)} voxels of {dtype}, but their file {path.stem}.vol is missing. "
            "Put it beside the header."
        )
    check_file_size(data, shape, dtype, 0, source=path.name)
    return Volume(RawArray(data, shape, np.dtype(dtype).newbyteorder("<")), geometry, files=(data,))
