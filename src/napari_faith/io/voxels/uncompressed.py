"""Reading boxes of uncompressed voxels, with no lock and without keeping pages of the file resident."""

import math
import mmap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_faith.io.checks import truncated
from napari_faith.io.metadata.axes import AxisRoles, in_zyx
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.typing import DType, Voxels

# Rows pass through a buffer that stays in the processor's cache.
_BUFFER_BYTES = 2**19
_MAP_BYTES = 32 * 2**20


@dataclass(frozen=True)
class RawPlane:
    path: Path
    start: int
    stored: DType
    strides: tuple[int, int]


class RawArray(BoxReader):
    """Uncompressed voxels in a file, where voxel (z, y, x) lies at byte `offset + (z, y, x) · strides`.

    `starts`, if given, holds the byte at which each slice begins, for files with headers between slices.
    """

    #: Whether threads share one handle, whose position none of them may then move.
    shares_handle = False

    def __init__(
        self,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        offset: int = 0,
        *,
        roles: AxisRoles = ("z", "y", "x"),
        starts: Sequence[int] | None = None,
    ) -> None:
        super().__init__(path, in_zyx(roles, shape), dtype)
        self.stored = np.dtype(dtype)
        strides = [math.prod(shape[axis + 1 :]) * self.stored.itemsize for axis in range(len(shape))]
        self.strides = in_zyx(roles, strides, missing=strides[0] * shape[0])
        self.offset = offset + sum(r * s for r, s in zip(roles, strides, strict=True) if not isinstance(r, str))
        self.starts = None if starts is None else np.array(starts, np.int64)

    def open(self) -> AbstractContextManager[FileIO]:
        return self.path.open("rb", buffering=0)

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        box = self.empty_box(z, y, x)
        order = sorted(range(3), key=lambda axis: -self.strides[axis])
        planes, rows, columns = ((z, y, x)[axis] for axis in order)
        stride, down, across = (self.strides[axis] for axis in order)
        with self.open() as file:
            for index, out in zip(planes, box.transpose(order), strict=True):
                start = self.offset + (index * stride if self.starts is None else int(self.starts[index]))
                plane = RawPlane(self.path, start, self.stored, (down, across))
                read_plane(file, plane, rows, columns, out, self.shares_handle)
        return box


def read_plane(
    file: FileIO, plane: RawPlane, rows: range, columns: range, out: Voxels, always_map: bool = False
) -> None:
    """Fill `out` with some rows and columns of `plane`, from its open `file`."""
    stored, strides = plane.stored, plane.strides
    start = plane.start + rows[0] * strides[0] + columns[0] * strides[1]
    down, across = rows.step * strides[0], columns.step * strides[1]
    row_bytes = (len(columns) - 1) * across + stored.itemsize
    used = len(columns) * stored.itemsize
    if not always_map and down == used == row_bytes and out.flags.c_contiguous and out.dtype == stored:
        _fill(file, plane.path, start, out.reshape(-1).view(np.uint8))
        return
    # Mapping copies only the voxels wanted, and so pays where they are a small part of a long stretch.
    mapped = always_map or (8 * used < down and len(rows) * down > _BUFFER_BYTES)
    step = max(1, (_MAP_BYTES if mapped else _BUFFER_BYTES) // down)
    buffer = np.empty(0 if mapped else (min(step, len(rows)) - 1) * down + row_bytes, np.uint8)
    for first in range(0, len(rows), step):
        part = out[first : first + step]
        at, length = start + first * down, (len(part) - 1) * down + row_bytes
        if mapped:
            lead = at % mmap.ALLOCATIONGRANULARITY
            pages: mmap.mmap | NDArray[np.uint8]
            try:
                pages = mmap.mmap(file.fileno(), lead + length, access=mmap.ACCESS_READ, offset=at - lead)
            except ValueError:
                raise truncated(plane.path) from None
            except OSError:
                if always_map:
                    raise
                # Some network and cloud drives cannot map.
                pages, lead = np.empty(length, np.uint8), 0
                _fill(file, plane.path, at, pages)
            part[...] = np.ndarray(part.shape, stored, pages, lead, (down, across))
            del pages
        else:
            _fill(file, plane.path, at, buffer[:length])
            part[...] = np.ndarray(part.shape, stored, buffer, 0, (down, across))


def _fill(file: FileIO, path: Path, start: int, buffer: NDArray[np.uint8]) -> None:
    file.seek(start)
    rest = buffer.data
    while rest:
        if not (count := file.readinto(rest)):
            raise truncated(path)
        rest = rest[count:]
