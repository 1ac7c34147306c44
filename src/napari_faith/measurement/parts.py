"""The sums over the voxels of a part. All are whole numbers, so the order of the blocks makes no difference."""

import numpy as np

from napari_faith.engine.labelling import FIRST, FLAG, SIZE, Edges, Int32s, Int64s
from napari_faith.system.jit import kernel
from napari_faith.typing import Points, Shape

#: A part is a row. It starts with the columns of `labelling`, of which FLAG has the faces that it touches. Three
#: columns each hold the sums of its voxels' indices, the least ones, and the greatest plus one.
SUMS, STARTS, STOPS = 4, 7, 10
#: The length of its longest run along x, and the flat index of that run's middle: a voxel that lies well on the part.
LONGEST, LANDMARK = 13, 14
#: What its voxels hold in the label map.
VALUE, COLUMNS = 15, 16


def landmarks(parts: Int64s, shape: Shape) -> Points:
    return np.column_stack(np.unravel_index(parts[:, LANDMARK], shape))


@kernel
def describe(
    edges: Edges, rows: Int32s, labels: Int32s, count: int, start: Shape, block: Shape, shape: Shape
) -> Int64s:
    """Return a row for each part of a `block` that lies at `start` in a mask of `shape`."""
    parts = np.zeros((count, COLUMNS), np.int64)
    for row in range(len(rows) - 1):
        z, y = start[0] + row // block[1], start[1] + row % block[1]
        for run in range(rows[row], rows[row + 1]):
            part, first, stop = parts[labels[run]], start[2] + edges[2 * run], start[2] + edges[2 * run + 1]
            length, flat = stop - first, (z * shape[1] + y) * shape[2] + first
            if part[SIZE] == 0:
                part[FIRST], part[STARTS], part[STARTS + 1], part[STARTS + 2] = flat, z, y, first
            part[SIZE] += length
            part[SUMS] += length * z
            part[SUMS + 1] += length * y
            part[SUMS + 2] += length * (first + stop - 1) // 2
            part[STARTS + 1], part[STARTS + 2] = min(part[STARTS + 1], y), min(part[STARTS + 2], first)
            part[STOPS], part[STOPS + 1] = z + 1, max(part[STOPS + 1], y + 1)
            part[STOPS + 2] = max(part[STOPS + 2], stop)
            if length > part[LONGEST]:
                part[LONGEST], part[LANDMARK] = length, flat + length // 2
    for part in parts:
        for axis in range(3):
            low, high = part[STARTS + axis] == start[axis], part[STOPS + axis] == start[axis] + block[axis]
            part[FLAG] |= (low + 2 * high) << 2 * axis
    return parts


@kernel
def gather(table: Int64s, nodes: Int64s, roots: Int64s) -> None:
    """Add each node's sums, box and longest run to its root, as joining leaves those out."""
    for i in range(len(nodes)):
        part, root = table[nodes[i]], table[roots[i]]
        if nodes[i] != roots[i]:
            for axis in range(3):
                root[SUMS + axis] += part[SUMS + axis]
                root[STARTS + axis] = min(root[STARTS + axis], part[STARTS + axis])
                root[STOPS + axis] = max(root[STOPS + axis], part[STOPS + axis])
            if part[LONGEST] > root[LONGEST]:
                root[LONGEST], root[LANDMARK] = part[LONGEST], part[LANDMARK]
