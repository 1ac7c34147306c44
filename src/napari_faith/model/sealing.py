"""Sealing drops lone specks from what was drawn, and plugs its pinholes.

Every step decides all voxels at once, from their 26 neighbours. So a voxel's fate depends on no voxel farther away
than there are steps, and is the same in any block. The kernels read eight marks at a time, as one word.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import or_
from typing import TypeVar

import numpy as np

from napari_faith.compiler import (
    LANES,
    Array,
    Operand,
    Value,
    Variable,
    kernel,
    maximum,
    minimum,
    set_bits,
    span,
    when,
    where,
)
from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.system.memory import reused
from napari_faith.typing import Bools, Shape

#: What a voxel is, as bits. It is ADDED if it is INSIDE the mask and not in the global one. A BRIGHT one may plug a
#: hole. A CLICKED one stays as it is.
INSIDE, ADDED, BRIGHT, CLICKED = 1, 2, 8, 16
#: Two steps find specks, one fills plug candidates, and six thin them. So far inside a cut edge the marks are right.
STEPS = 9

#: The bit of what the present step has put in.
FRESH = 128
#: So many voxels are searched at a time: eight words.
_RUN = 64
#: So many runs, rows or listed voxels are prefetched.
_AHEAD = 16
#: The lowest bit of each byte of a word, and of its first three.
_EIGHT, _THREE = 0x0101010101010101, 0x010101

#: A 3 × 3 × 3 cube is 27 bits, in the order of `OFFSETS`. Its six faces are so many bits from the centre.
_SIDES = (9, -9, 3, -3, 1, -1)

Cube = TypeVar("Cube", int, Value)


def _bits(chosen: Bools) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_FACES, _EDGES = (_bits(np.abs(OFFSETS).sum(axis=1) == steps) for steps in (1, 2))
_NOT_FIRST_X, _NOT_LAST_X, _NOT_FIRST_Y, _NOT_LAST_Y = (
    _bits(OFFSETS[:, axis] != end) for axis in (2, 1) for end in (-1, 1)
)


class Marks:
    """Marks hold the bits of each voxel of a region, in `of_voxels`. The caller sets them all."""

    def __init__(self, shape: Shape) -> None:
        bordered = [n + 2 for n in shape]
        size = math.prod(bordered)
        memory = reused("sealed marks", (size + _RUN,), np.uint8)  # kernels read past the end
        self.bordered = marks = memory[:size].reshape(bordered)
        memory[size:] = marks[0] = marks[-1] = marks[:, 0] = marks[:, -1] = 0
        memory[bordered[2] - 1 : size - 1].reshape(-1, bordered[2])[:, :2].view(np.uint16)[:] = 0  # where rows meet
        self.of_voxels = self.bordered[1:-1, 1:-1, 1:-1]

    def drop_specks(self) -> None:
        _drop_specks(self.bordered, OFFSETS @ self.bordered.strides)

    def plug_pinholes(self) -> None:
        marks = self.bordered
        count = _fill_plug_candidates(marks)
        candidates, exposed = np.empty(count, np.int64), np.empty(count + 1, np.int64)
        cubes = np.zeros(count + LANES, np.int32)
        _list_fresh(marks, candidates)
        for side in _SIDES if count else ():
            _extend_planes(marks)  # a wall that reaches the border goes on beyond it
            marks[0], marks[-1] = marks[1], marks[-2]
            count = _thin(marks, candidates[:count], int(OFFSETS[CENTRE + side] @ marks.strides), exposed, cubes)


def parts_two_spaces(cube: Cube) -> Cube:
    """Return the centre's free faces that fail to meet the first one through its free faces and edges."""
    free = ~cube & (_FACES | _EDGES)
    faces = free & _FACES
    reached = faces & -faces
    for _ in range(10):  # the longest way leads over all six faces
        along_x = (reached & _NOT_LAST_X) << 1 | (reached & _NOT_FIRST_X) >> 1
        along_y = (reached & _NOT_LAST_Y) << 3 | (reached & _NOT_FIRST_Y) >> 3
        reached = (reached | along_x | along_y | reached << 9 | reached >> 9) & free
    return faces & ~reached


def _having(word: Value, bit: int) -> Value:
    """Shift a word so that the lowest bit of each byte says whether that byte has `bit`."""
    return word >> (bit.bit_length() - 1)


def places_having(marks: Array, wanted: int, unwanted: int = 0) -> Iterator[Value]:
    """Yield the place of each voxel that has the `wanted` bit and not the `unwanted` one."""
    for first in span(0, marks.shape[0] * marks.steps[0], _RUN):
        marks.prefetch(first + marks.offset((1, 1, _AHEAD * _RUN)))  # a cube reaches into the next plane
        words = [marks.word(first + start) for start in range(0, _RUN, 8)]
        hits = (_having(word, wanted) & (~_having(word, unwanted) if unwanted else -1) & _EIGHT for word in words)
        for bit in set_bits(reduce(or_, (some << number for number, some in enumerate(hits)))):
            yield first + (bit & 7) * 8 + (bit >> 3)


def rows_around(marks: Array, place: Value) -> list[Operand]:
    """Return where each of the nine rows of the cube around a voxel starts."""
    return [place + marks.offset((z, y, -1)) for z, y in product((-1, 0, 1), repeat=2)]


def _cube(marks: Array, place: Value) -> Value:
    """Return as bits which voxels around this one are inside. The product moves three bytes' bits to 14, 15 and 16."""
    threes = ((marks.word(row) & _THREE) * 0x4081 >> 14 & 7 for row in rows_around(marks, place))
    return reduce(or_, (three << 3 * number for number, three in enumerate(threes)))


@kernel
def _drop_specks(marks: Array, steps: Array) -> None:
    """Drop parts of one or two added voxels, which are noise. They touch nothing else, so they may go one by one."""

    def is_lonely(place: Value, neighbours: Value) -> Value:
        return (neighbours & (neighbours - 1) == 0) & (marks[place] & (ADDED + CLICKED) == ADDED)

    for place in places_having(marks, ADDED):
        neighbours = _cube(marks, place) & ~(1 << CENTRE)
        with when(is_lonely(place, neighbours)):
            is_speck = Variable(neighbours == 0)
            for bit in set_bits(neighbours):
                other = place + steps[bit]
                is_speck.set(is_lonely(other, _cube(marks, other) & ~(1 << CENTRE)))
            marks[place] &= where(is_speck, ~(INSIDE + ADDED), ~0)


@kernel
def _fill_plug_candidates(marks: Array) -> Value:
    """Fill every bright voxel beside an added one, which closes the pinholes and thickens the walls. Count them."""
    count = Variable(0)
    for place in places_having(marks, ADDED):
        for row in rows_around(marks, place):
            word = marks.word(row)
            filled = _having(word, BRIGHT) & ~word & _THREE
            marks.set_word(row, word | filled * (INSIDE + FRESH))
            count += filled * _THREE >> 16 & 3
    return count


@kernel
def _list_fresh(marks: Array, places: Array) -> None:
    count = Variable(0)
    for place in places_having(marks, FRESH):
        places[count] = place
        count += 1


@kernel
def _extend_planes(marks: Array) -> None:
    depth, height, width = marks.shape
    for z in span(1, depth - 1):
        for y in span(1, height - 1):
            marks.prefetch((z, y + _AHEAD, 0))
            marks[z, y, 0], marks[z, y, width - 1] = marks[z, y, 1], marks[z, y, width - 2]
        for x in span(width):
            marks[z, 0, x], marks[z, height - 1, x] = marks[z, 1, x], marks[z, height - 2, x]


@kernel
def _thin(marks: Array, candidates: Array, step: Value, exposed: Array, cubes: Array) -> Value:
    """Remove the plug candidates that are exposed on the side a `step` away, and plug nothing.

    What was left before that moves to the front, and is counted.
    """
    left, count = Variable(0), Variable(0)
    for i in span(candidates.shape[0]):
        marks.prefetch(candidates[minimum(i + 4 * _AHEAD, candidates.shape[0] - 1)] + maximum(step, 0))
        candidates[left] = exposed[count] = place = candidates[i]
        left += marks[place] & INSIDE
        count += marks[place] & ~marks[place + step] & INSIDE
    for i in span(count):
        later = exposed[minimum(i + _AHEAD, count - 1)]
        for z in (-1, 0, 1):
            for y in (-1, 0, 1):
                marks.prefetch(later + marks.offset((z, y, 0)))
        cubes[i] = _cube(marks, exposed[i])
    for i in span(0, count, LANES):
        cubes.store(i, parts_two_spaces(cubes.load(i)) != 0)
    for i in span(count):
        marks[exposed[i]] &= cubes[i] | ~INSIDE
    return left
