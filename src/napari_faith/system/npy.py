"""NumPy's own file format, read safely from any thread."""

import io
import math
import threading
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from napari_faith.typing import DType, Shape, Voxels

#: NumPy parses a header with `ast`, which raises SystemError on Python 3.11.5 to 3.11.7 if two threads do so at once.
_PARSING = threading.Lock()


def read_header(file: IO[bytes]) -> tuple[Shape, bool, DType]:
    """Read a .npy header: the shape, whether the order is Fortran's, and the type. The file is left at the data."""
    is_first = npy_format.read_magic(file) == (1, 0)
    with _PARSING:
        return (npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0)(file)


def array_from(content: bytes) -> Voxels:
    """Return the array that `np.load` gives for a file of this content."""
    shape, is_fortran, dtype = read_header(file := io.BytesIO(content))
    values = np.frombuffer(content, dtype, math.prod(shape), file.tell()).copy()
    return values.reshape(shape, order="F" if is_fortran else "C")
