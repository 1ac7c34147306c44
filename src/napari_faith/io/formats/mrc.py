"""MRC and CCP4 maps. Voxels keep their stored order."""

import bz2
import gzip
from pathlib import Path
from typing import Any, Literal

import mrcfile.dtypes
import mrcfile.utils
import numpy as np

from napari_faith.io.checks import check_dtype, check_file_size, check_shape, damaged
from napari_faith.io.metadata.geometry import from_xyz
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.packed import PackedArray
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Geometry, Volume

_HEADER_BYTES = 1024
_PACKINGS: dict[str, tuple[str, Any]] = {".gz": ("gzip", gzip.open), ".bz2": ("bzip2", bz2.open)}
_IMOD_STAMP = 1146047817


def read(path: Path, options: OpenOptions) -> Volume:
    codec, opener = _PACKINGS.get(path.suffix.lower(), ("", open))
    # mrcfile.open would allocate whatever extended header the file claims.
    with opener(path, "rb") as file:
        block = file.read(_HEADER_BYTES)
    if len(block) < _HEADER_BYTES:
        raise damaged(path, "it is shorter than an MRC header")
    order = _byte_order(block)
    header = np.frombuffer(block, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0]
    shape = check_shape(path, [header[name] for name in ("nz", "ny", "nx")])
    dtype = check_dtype(path, mrcfile.utils.dtype_from_mode(header["mode"]).newbyteorder(order))
    stamp, flags = np.frombuffer(block, f"{order}i4", 2, 152)
    if header["mode"] == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    offset = _HEADER_BYTES + int(header["nsymbt"])
    if codec:
        return Volume(PackedArray(path, shape, dtype, codec, skip=offset), _geometry(header))
    check_file_size(path, shape, dtype, offset)
    return Volume(RawArray(path, shape, dtype, offset), _geometry(header))


def _byte_order(block: bytes) -> Literal["<", ">"]:
    """Find the byte order in which sizes and mode are small. Old files have no machine stamp, or a wrong one."""
    orders: tuple[Literal["<", ">"], ...] = "<", ">"
    return min(orders, key=lambda order: int(np.frombuffer(block, f"{order}u4", 4).max()))


def _geometry(header: np.void) -> Geometry:
    cell = np.array(header["cella"].tolist())
    samples = np.array([header[name] for name in ("mx", "my", "mz")], float)
    if not ((cell > 0) & (samples > 0)).all():
        return Geometry()
    spacing = cell / samples
    axes = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    steps = np.diag(spacing)[:, axes if sorted(axes) == [0, 1, 2] else [0, 1, 2]]
    origin = np.array(header["origin"].tolist())
    if not origin.any():
        origin = steps @ [float(header[name]) for name in ("nxstart", "nystart", "nzstart")]
    return from_xyz(steps, origin, "Å")
