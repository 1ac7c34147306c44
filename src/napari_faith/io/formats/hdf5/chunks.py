"""Reading gzip-compressed HDF5 chunks on several threads. h5py would unpack them under its one lock."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import product

import h5py
import imagecodecs
import numpy as np
from numpy.typing import ArrayLike

from napari_faith.typing import DType, Voxels
from napari_faith.volume.slicing import as_slice, select

_GZIP, _SHUFFLE = 1, 2


def filters(dataset: h5py.Dataset) -> list[int]:
    layout = dataset.id.get_create_plist()
    return [layout.get_filter(n)[0] for n in range(layout.get_nfilters())]


def has_plain_numbers(dataset: h5py.Dataset) -> bool:
    """Return whether a dataset's stored bytes are those of a NumPy type."""
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def read_part(dataset: h5py.Dataset, key: tuple[int | slice, ...]) -> ArrayLike:
    """Read `dataset[key]`, for integers and ascending slices, unpacking gzip chunks outside h5py's one lock."""
    applied = filters(dataset)
    if applied not in ([_GZIP], [_SHUFFLE, _GZIP]) or not has_plain_numbers(dataset):
        return np.asarray(dataset[key])
    ranges, finish = select(key, dataset.shape)
    sides, dtype = dataset.chunks, dataset.dtype
    box = np.empty([len(indices) for indices in ranges], dtype)
    for overlap in product(*map(_overlaps, ranges, sides)):
        corner, in_box, in_chunk = zip(*overlap, strict=True)
        # Asked directly for a chunk that was never written, h5py takes its size from uninitialised memory.
        stored = dataset.id.get_chunk_info_by_coord(corner)
        if stored.byte_offset is None or stored.filter_mask:
            box[in_box] = dataset[tuple(as_slice(r[part]) for r, part in zip(ranges, in_box, strict=True))]
        else:
            _, packed = dataset.id.read_direct_chunk(corner)
            box[in_box] = _unpack(packed, sides, dtype, shuffled=_SHUFFLE in applied)[in_chunk]
    return box[finish]


def _overlaps(indices: range, side: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield the start of each chunk that holds some of `indices`, and where they lie in the box and in the chunk."""
    for start in range(indices[0] // side * side, indices[-1] + 1, side):
        part = slice(bisect_left(indices, start), bisect_left(indices, start + side))
        if indices[part]:
            yield start, part, as_slice(indices[part], start)


def _unpack(packed: bytes, sides: tuple[int, ...], dtype: DType, *, shuffled: bool) -> Voxels:
    data = np.frombuffer(imagecodecs.deflate_decode(packed, out=math.prod(sides) * dtype.itemsize), np.uint8)
    if shuffled:
        data = np.stack(list(data.reshape(dtype.itemsize, -1)), axis=1)
    return data.view(dtype).reshape(sides)
