"""A scan as a Dask array that reads only the voxels asked for."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from napari_faith.typing import DType, Region, Sliceable, Voxels
from napari_faith.volume.arrays import chunk_shape
from napari_faith.volume.slicing import as_slice, select

CHUNK_BYTES = 16 * 2**20


def dask_view(array: Sliceable) -> da.Array:
    """Wrap `array` in Dask chunks of a few slices. A file reader's `token` names it; other arrays get new names."""
    token = getattr(array, "token", None)
    if not isinstance(token, str):
        return _chunked(array, False)
    plain = _chunked(array, f"scan-{token}")
    meta = np.empty((0, 0, 0), array.dtype)
    view: _FileArray = _FileArray(plain.dask, plain.name, plain.chunks, meta=meta)  # type: ignore[no-untyped-call]
    view.reader, view.reader_name = array, plain.name
    return view


class _FileArray(da.Array):
    """A Dask array that hands slices on to its file's reader.

    napari turns Dask's task fusion off, so a plain Dask array would read every chunk whole for one side view.
    """

    reader: Sliceable
    reader_name: str

    def __getitem__(self, key: object) -> Any:
        # Assigning to a Dask array renames it, and it then no longer equals the file.
        if self.name == self.reader_name:
            try:
                ranges, finish = select(key, self.shape)
            except TypeError:
                pass  # an index by lists or masks, which Dask does itself
            else:
                if all(ranges) and tuple(map(len, ranges)) != self.shape:
                    name = f"scan-part-{tokenize(self.name, repr(ranges))}"
                    return _chunked(_Part(self.reader, ranges), name)[finish]
        return super().__getitem__(key)  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class _Part:
    whole: Sliceable
    ranges: tuple[range, ...]
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ranges))

    @property
    def dtype(self) -> DType:
        return self.whole.dtype

    def __getitem__(self, key: Region) -> Voxels:
        return np.asarray(self.whole[tuple(as_slice(r[k]) for r, k in zip(self.ranges, key, strict=True))])


def _chunked(array: Sliceable, name: str | bool) -> da.Array:
    meta = np.empty((0, 0, 0), array.dtype)
    lazy: da.Array = da.from_array(array, chunks=_dask_chunk(array), name=name, fancy=False, meta=meta)
    return lazy


def _dask_chunk(array: Sliceable) -> tuple[int, ...]:
    """Return a chunk shape made of the file's own chunks, grown along x, then y, then z."""
    chunk = list(chunk_shape(array))
    for axis in (2, 1, 0):
        room = CHUNK_BYTES // (math.prod(chunk) * np.dtype(array.dtype).itemsize)
        chunk[axis] = min(chunk[axis] * max(room, 1), array.shape[axis])
    return tuple(chunk)
