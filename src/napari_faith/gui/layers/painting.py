"""napari can paint only a mask that is in memory."""

import math

import numpy as np

from napari_faith.system.resources import available_memory
from napari_faith.typing import Voxels
from napari_faith.volume import Volume
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import whole

#: A larger mask stays on disk, where it can be seen but not painted.
MAX_PAINTABLE_BYTES = 2**30


def paintable(mask: Volume) -> Voxels | None:
    """Read a mask for napari to paint, which needs it in memory. None if over the limit or a quarter of the memory."""
    if math.prod(mask.shape) * mask.dtype.itemsize > min(MAX_PAINTABLE_BYTES, available_memory() // 4):
        return None
    return np.require(read(mask.array, whole(mask.shape)), requirements=["WRITEABLE"])
