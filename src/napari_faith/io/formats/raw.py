"""Bare raw data, whose layout the user gives."""

from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_faith.errors import FaithError
from napari_faith.io.checks import check_file_size, check_shape
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.typing import DType
from napari_faith.volume import Volume

DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_BYTE_ORDERS = {"little": "<", "big": ">", "<": "<", ">": ">"}


class LayoutNeeded(FaithError):
    """The file has no header, and the user has not described it."""


def read(path: Path, options: OpenOptions) -> Volume:
    shape, dtype, offset = options.take("shape"), options.take("dtype"), options.take("offset") or 0
    if shape is None or dtype is None:
        raise LayoutNeeded(
            f"{path} has {path.stat().st_size:,} bytes and no header beside it. Give its layout with --shape "
            "Z,Y,X and --dtype, and if need be --byte-order and --offset (the same keywords in Python)."
        )
    sides = list(shape) if np.iterable(shape) else []
    if len(sides) != 3 or not all(isinstance(n, Integral) for n in sides):
        raise FaithError(f"The shape must be three whole numbers (z, y, x), not {shape!r}.")
    if not isinstance(offset, int) or offset < 0:
        raise FaithError(f"The offset must be a whole number of bytes, 0 or more, not {offset!r}.")
    stored = _stored_type(dtype, options.take("byte_order"))
    shape = check_shape(path, sides)
    check_file_size(path, shape, stored, offset, source="the layout given")
    options.given.update(shape=shape, dtype=stored.name)
    if stored.str[0] == ">":
        options.given["byte_order"] = "big"
    return Volume(RawArray(path, shape, stored, offset))


def _stored_type(dtype: DTypeLike, byte_order: object) -> DType:
    try:
        # NumPy takes "float" for 64 bits, but CT software means 32.
        stored: DType = np.dtype("float32" if dtype == "float" and isinstance(dtype, str) else dtype)
    except (TypeError, ValueError, SyntaxError):
        stored = np.dtype(object)
    if stored.kind not in "buif" or stored.itemsize > 8:
        raise FaithError(f"The type must be one of {', '.join(DTYPES)}, not {dtype!r}.")
    if byte_order is None:
        return stored if stored.byteorder == ">" else stored.newbyteorder("<")
    if (order := _BYTE_ORDERS.get(str(byte_order).lower().removesuffix("-endian"))) is None:
        raise FaithError(f"The byte order must be little or big, not {byte_order!r}.")
    return np.dtype(order + stored.str[1:])
