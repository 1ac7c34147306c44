"""NumPy's .npy files."""

from pathlib import Path

from napari_faith.io.checks import check_dtype, check_file_size, check_shape
from napari_faith.io.metadata.axes import assign_axes, guess_axes
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.system.npy import read_header
from napari_faith.volume import Volume


def read(path: Path, options: OpenOptions) -> Volume:
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    check_file_size(path, check_shape(path, shape), check_dtype(path, dtype), offset)
    roles = assign_axes(guess_axes(shape, options), shape, options)
    if fortran:
        shape, roles = shape[::-1], roles[::-1]
    return Volume(RawArray(path, shape, dtype, offset, roles=roles))
