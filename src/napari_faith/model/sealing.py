"""Seal: drop lone specks, let the mask reach its surface, and plug pinholes.

Every step decides all voxels at once, from their 26 neighbours. So a voxel's fate depends on no voxel farther away
than there are steps, and is the same in any block.
"""

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.model.drawing import ADDED, BRIGHT, CLICKED, INSIDE, LIFTED
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Bools

Marks = NDArray[np.uint8]
Places = NDArray[np.int32]

#: Two steps find specks, one lays the putty, and six peel it off again.
STEPS = 9

_PUTTY = 32

#: A 3 × 3 × 3 cube is 27 bits, in the order of `OFFSETS`. Its six faces are so many bits from the centre.
_SIDES = (9, -9, 3, -3, 1, -1)


def _bits(chosen: Bools) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_FACES, _EDGES = (_bits(np.abs(OFFSETS).sum(axis=1) == steps) for steps in (1, 2))
_NOT_FIRST_X, _NOT_LAST_X, _NOT_FIRST_Y, _NOT_LAST_Y = (
    _bits(OFFSETS[:, axis] != end) for axis in (2, 1) for end in (-1, 1)
)


def seal(marks: Marks, growth: int) -> None:
    """Change the INSIDE bit of `marks`. It is right from `STEPS + growth` voxels inside a cut edge."""
    _drop_specks(marks, _places(marks, ADDED, 0))
    lifted = _places(marks, LIFTED, INSIDE)
    for _ in range(growth):
        # The rule has judged what lies beside added voxels, unless they are a solid, of which it knows the inside.
        _grow(marks, lifted, INSIDE if growth > 1 else INSIDE + ADDED)
    _peel(marks, _lay_putty(marks, _places(marks, ADDED, 0)))


@kernel
def _places(marks: Marks, wanted: int, unwanted: int) -> Places:
    """Where a voxel has the one bit and not the other."""
    both, one = np.uint8(wanted | unwanted), np.uint8(wanted)
    counts = np.zeros(marks.shape[:2], np.int64)
    for z, y in np.ndindex(counts.shape):
        row, count = marks[z, y], np.int32(0)
        for x in range(len(row)):
            count += np.int32((row[x] & both) == one)
        counts[z, y] = count
    places, i = np.empty((counts.sum() + 1, 3), np.int32), 0
    for z, y in np.ndindex(counts.shape):
        for x in range(marks.shape[2] if counts[z, y] else 0):
            if (marks[z, y, x] & both) == one:
                places[i, 0], places[i, 1], places[i, 2] = z, y, x
                i += 1
    return places[:-1]


@inline
def _cube(marks: Marks, z: int, y: int, x: int) -> int:
    """Which voxels around this one are inside. A wall that reaches the border goes on beyond it."""
    cube, left, right = 0, max(x - 1, 0), min(x + 1, marks.shape[2] - 1)
    for i in range(3):
        a = min(max(z + i - 1, 0), marks.shape[0] - 1)
        for j in range(3):
            b = min(max(y + j - 1, 0), marks.shape[1] - 1)
            three = (marks[a, b, left] & INSIDE) + 2 * (marks[a, b, x] & INSIDE) + 4 * (marks[a, b, right] & INSIDE)
            cube |= int(three) << (9 * i + 3 * j)
    return cube


@inline
def _span(index: int, length: int) -> range:
    return range(max(index - 1, 0), min(index + 2, length))


@inline
def _neighbours(marks: Marks, z: int, y: int, x: int) -> tuple[int, int, int, int]:
    """How many are inside, counted up to two, and where the last of them is."""
    count, found = 0, (z, y, x)
    for a in _span(z, marks.shape[0]):
        for b in _span(y, marks.shape[1]):
            for c in _span(x, marks.shape[2]):
                if marks[a, b, c] & INSIDE and (a != z or b != y or c != x):
                    count, found = count + 1, (a, b, c)
            if count > 1:
                return 2, z, y, x
    return count, found[0], found[1], found[2]


@kernel
def _drop_specks(marks: Marks, added: Places) -> None:
    """Parts of one or two added voxels are noise."""
    specks = np.zeros(len(added), np.bool_)
    for i in range(len(added)):
        z, y, x = int(added[i, 0]), int(added[i, 1]), int(added[i, 2])
        count, a, b, c = _neighbours(marks, z, y, x)
        if count < 2 and not (marks[z, y, x] | marks[a, b, c]) & CLICKED and marks[a, b, c] & ADDED:
            specks[i] = _neighbours(marks, a, b, c)[0] < 2
    for k in np.flatnonzero(specks):
        marks[added[k, 0], added[k, 1], added[k, 2]] &= np.uint8(255 - INSIDE - ADDED)


@kernel
def _grow(marks: Marks, lifted: Places, bits: int) -> None:
    """From the voxels that have INSIDE alone of these `bits`."""
    touches = np.zeros(len(lifted), np.bool_)
    for i in range(len(lifted)):
        for a in _span(lifted[i, 0], marks.shape[0]):
            for b in _span(lifted[i, 1], marks.shape[1]):
                for c in _span(lifted[i, 2], marks.shape[2]):
                    touches[i] |= marks[a, b, c] & bits == INSIDE
    for k in np.flatnonzero(touches):
        marks[lifted[k, 0], lifted[k, 1], lifted[k, 2]] |= np.uint8(INSIDE + ADDED)


@kernel
def _lay_putty(marks: Marks, added: Places) -> Places:
    """Fill every bright voxel beside an added one, which closes the pinholes and thickens the walls."""
    for i in range(len(added)):
        for a in _span(added[i, 0], marks.shape[0]):
            for b in _span(added[i, 1], marks.shape[1]):
                for c in _span(added[i, 2], marks.shape[2]):
                    if marks[a, b, c] & (BRIGHT + INSIDE) == BRIGHT:
                        marks[a, b, c] |= np.uint8(INSIDE + _PUTTY)
    return _places(marks, _PUTTY, 0)


@inline
def parts_two_spaces(cube: int) -> bool:
    """Whether the centre's free faces fail to meet through its free faces and edges."""
    free = ~cube & (_FACES | _EDGES)
    faces = free & _FACES
    reached, before = faces & -faces, 0
    while reached != before:
        before = reached
        along_x = (before & _NOT_LAST_X) << 1 | (before & _NOT_FIRST_X) >> 1
        along_y = (before & _NOT_LAST_Y) << 3 | (before & _NOT_FIRST_Y) >> 3
        reached = (before | along_x | along_y | before << 9 | before >> 9) & free
    return faces & ~reached != 0


@kernel
def _peel(marks: Marks, putty: Places) -> None:
    """From each side in turn, remove the putty that lies bare and plugs nothing."""
    gone = np.zeros(len(putty), np.bool_)
    for side in _SIDES:
        for i in range(len(putty)):
            if not gone[i]:
                cube = _cube(marks, putty[i, 0], putty[i, 1], putty[i, 2])
                gone[i] = not cube >> (CENTRE + side) & 1 and not parts_two_spaces(cube)
        for k in np.flatnonzero(gone):
            marks[putty[k, 0], putty[k, 1], putty[k, 2]] &= np.uint8(255 - INSIDE - _PUTTY)
