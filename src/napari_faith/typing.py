"""The kinds of value that all parts pass around, each described once. Axes are always z, y, x."""

import os
from collections.abc import Callable
from types import EllipsisType
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

#: A scan's own type, which is any of real numbers and is known only once the scan is open.
DType = np.dtype[Any]
#: Voxels of that type.
Voxels = NDArray[Any]
#: Zeros and ones.
Mask = NDArray[np.uint8]
Bools = NDArray[np.bool_]
#: What the kernels compute in.
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
#: (n, 3) voxel indices.
Points = NDArray[np.int64]

Shape = tuple[int, ...]
#: How many voxels around a voxel bear on it, along each axis.
Halo = tuple[int, int, int]
#: A length or a place in space.
Triple = tuple[float, float, float]
#: A box of voxels. Every slice has an explicit start and stop, and no step.
Region = tuple[slice, ...]
#: NumPy's basic indexing.
Index = tuple[int | slice | EllipsisType | None, ...]

PathLike = str | os.PathLike[str]
#: An object as `json` reads and writes it. What comes from a file is unchecked.
Json = dict[str, Any]
#: Called with how much of a job is done, and its total. It may raise, to stop the job.
Progress = Callable[[int, int], object]


class Sliceable(Protocol):
    """An array from NumPy, Dask, Zarr, HDF5 or our own file readers. Each has its own types of key and part."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> DType: ...

    def __getitem__(self, key: Any, /) -> Any: ...
