"""Masks as HDF5."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from napari_faith.io.metadata.geometry import RECORD_KEY, record_text
from napari_faith.typing import DType, Voxels
from napari_faith.volume import Geometry
from napari_faith.volume.units import UNITS, conversion


def write(path: Path, slices: Iterator[Voxels], shape: Sequence[int], dtype: DType, geometry: Geometry) -> None:
    # With a chunk cache, HDF5 crashes the process when it cannot flush it to a full disk.
    with h5py.File(path, "w", rdcc_nbytes=0) as file:
        chunks = (1, min(shape[1], 512), min(shape[2], 512))
        mask = file.create_dataset("mask", shape, dtype, chunks=chunks, compression="gzip", compression_opts=1)
        for dimension, label in zip(mask.dims, "zyx", strict=True):
            dimension.label = label
        mask.attrs.update({"spacing": geometry.spacing, "origin": geometry.origin, RECORD_KEY: record_text(geometry)})
        if geometry.unit:
            mask.attrs["unit"] = geometry.unit
        if geometry.unit in UNITS:
            # Fiji's HDF5 plugin reads this.
            mask.attrs["element_size_um"] = np.multiply(geometry.spacing, conversion(geometry.unit, "µm"))
        for index, image in enumerate(slices):
            mask[index] = image
