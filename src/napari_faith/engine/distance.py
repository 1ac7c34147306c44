"""The exact Euclidean distance transform is one pass along each axis (Felzenszwalb and Huttenlocher 2012)."""

import numpy as np

from napari_faith.engine.fields import Field
from napari_faith.engine.stages import Checkpoint
from napari_faith.system.jit import kernel
from napari_faith.typing import Floats, Region


def along(source: Field, axis: int, step: float, unit: float | None, region: Region, checkpoint: Checkpoint) -> Floats:
    """Extend squared distances by an `axis` that `region` spans, on which voxels are `step` long.

    The first pass has the mask as its `source`. The last has a `unit`, and gives distances that are multiplied by it.
    """
    lines = np.moveaxis(source.read(region), axis, -1)
    squares = np.ascontiguousarray(np.where(lines, np.float32(np.inf), np.float32(0)) if source.is_mask else lines)
    checkpoint()
    _lower_envelope(squares.reshape(-1, squares.shape[2]), step)
    if unit is not None:
        np.multiply(np.sqrt(squares, out=squares), np.float32(unit), out=squares)
    return np.moveaxis(squares, -1, axis)


@kernel
def _lower_envelope(lines: Floats, step: float) -> None:
    """Replace each line by the least of the parabolas that stand on its finite values."""
    length = lines.shape[1]
    sites, heights, starts = np.empty(length, np.int64), np.empty(length), np.empty(length)
    for line in lines:
        count = 0
        for x in range(length):
            if line[x] == np.inf:
                continue
            start = -np.inf
            while count:
                site = sites[count - 1]
                crossing = ((line[x] - heights[count - 1]) / (step * step * (x - site)) + x + site) / 2
                if crossing > starts[count - 1]:
                    start = crossing
                    break
                count -= 1
            sites[count], heights[count], starts[count] = x, line[x], start
            count += 1
        lowest = 0
        for x in range(length if count else 0):
            while lowest + 1 < count and starts[lowest + 1] < x:
                lowest += 1
            line[x] = heights[lowest] + (step * (x - sites[lowest])) ** 2
