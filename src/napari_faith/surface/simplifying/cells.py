"""A grid in which to find the triangles near a place."""

from typing import NamedTuple

from napari_faith.surface.simplifying.linked_mesh import (
    Box,
    Numbers,
)
from napari_faith.surface.simplifying.triangles import (
    Triangle,
    box_of,
    minus,
)
from napari_faith.surface.smoothing import CLEARANCE
from napari_faith.system.jit import kernel
from napari_faith.typing import Triple

#: The side of a cell, in voxels.
CELL = 3


class Cells(NamedTuple):
    """A grid with the faces that reach into each cell, or once did. `entries` has a face and the next entry."""

    low: Triple
    first: Numbers
    entries: Numbers
    used: Numbers


@kernel
def cells_under(cells: Cells, box: Box) -> tuple[int, int, int, int, int, int]:
    low, high, (depth, height, width) = minus(box[0], cells.low), minus(box[1], cells.low), cells.first.shape
    z, y, x = _span(low[0], high[0], depth), _span(low[1], high[1], height), _span(low[2], high[2], width)
    return z[0], z[1], y[0], y[1], x[0], x[1]


@kernel
def _span(low: float, high: float, count: int) -> tuple[int, int]:
    first, last = int((low - CLEARANCE) / CELL), int((high + CLEARANCE) / CELL)
    return min(max(first, 0), count - 1), min(max(last, 0), count - 1) + 1


@kernel
def enter(cells: Cells, face: int, triangle: Triangle) -> None:
    z0, z1, y0, y1, x0, x1 = cells_under(cells, box_of(triangle))
    for z in range(z0, z1):
        for y in range(y0, y1):
            for x in range(x0, x1):
                entry = cells.used[0]
                cells.entries[entry, 0], cells.entries[entry, 1] = face, cells.first[z, y, x]
                cells.first[z, y, x], cells.used[0] = entry, entry + 1
