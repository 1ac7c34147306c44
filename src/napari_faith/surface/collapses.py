"""Joining the two ends of an edge, where that harms neither the shape nor the soundness of a surface.

The triangles around an edge are its *star*. A collapse replaces them with a fan around one new vertex.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.surface.smoothing import CLEARANCE
from napari_faith.surface.triangles import (
    Triangle,
    box_of,
    dot,
    lie_apart,
    minus,
    moved,
    normal_of,
    pierces,
    square_between,
    square_to,
)
from napari_faith.system.jit import kernel
from napari_faith.typing import Bools, Doubles, Triple

Numbers = NDArray[np.int64]
Box = tuple[Triple, Triple]

#: Ends a linked list, and marks a face that is gone.
NONE = -1

_MOST_IN_A_STAR, _MOST_STEPS = 64, 8
#: The cosine of the angle by which one collapse may turn a triangle, and of the sharpest fold that it may make.
_TURN, _FOLD = 0.2, -0.9
#: The side of a cell, in voxels.
_CELL = 3


class Mesh(NamedTuple):
    """Corner `3 · face + i` is that face's vertex `i`. The lists are linked: `first` has the heads, `then` the rest."""

    vertices: Doubles
    faces: Numbers
    #: The corners at each vertex.
    first_corner: Numbers
    then_corner: Numbers

    @classmethod
    def of(cls, vertices: Doubles, faces: Numbers) -> "Mesh":
        return cls(vertices.copy(), faces.copy(), *linked(faces.ravel(), len(vertices)))


class Witnesses(NamedTuple):
    """Each original vertex, listed under a present face that it is near."""

    first: Numbers
    then: Numbers

    @classmethod
    def of(cls, mesh: Mesh) -> "Witnesses":
        return cls(*linked(mesh.first_corner // 3, len(mesh.faces)))


class _Cells(NamedTuple):
    """For each cell of a grid, the faces that reach into it or once did. `entries` has a face and the next entry."""

    low: Triple
    first: Numbers
    entries: Numbers
    used: Numbers


@kernel
def linked(owners: Numbers, count: int) -> tuple[Numbers, Numbers]:
    first, then = np.full(count, NONE), np.full(len(owners), NONE)
    for item in range(len(owners)):
        then[item], first[owners[item]] = first[owners[item]], item
    return first, then


def collapse(
    mesh: Mesh, original: Mesh, witnesses: Witnesses, edges: Numbers, locked: Bools, box: Box, tolerance: float
) -> None:
    """Collapse the second end of each of `edges` into the first, or leave it. New vertices stay within `box`."""
    counts = (np.subtract(box[1], box[0]) // _CELL).astype(int) + 1
    # A grid that is built afresh loses its stale entries.
    room = 16 * int(np.count_nonzero(mesh.faces[:, 0] != NONE)) + 2 * _MOST_IN_A_STAR * int(counts.prod())
    while len(edges):
        cells = _Cells(box[0], np.full(counts, NONE), np.empty((room, 2), np.int64), np.zeros(1, np.int64))
        done = _collapse(mesh, original, witnesses, cells, edges, locked, box, tolerance)
        edges, room = edges[done:], room if done else 2 * room


@kernel
def _collapse(
    mesh: Mesh,
    original: Mesh,
    witnesses: Witnesses,
    cells: _Cells,
    edges: Numbers,
    locked: Bools,
    box: Box,
    tolerance: float,
) -> int:
    """Returns how many edges it has dealt with, which is fewer than all once the cells are full."""
    for face in range(len(mesh.faces)):
        if len(cells.entries) - cells.used[0] < cells.first.size:
            return 0
        if mesh.faces[face, 0] != NONE:
            _enter(cells, face, _triangle(mesh, face))
    corners, marks = np.empty(_MOST_IN_A_STAR, np.int64), np.full(len(mesh.vertices), NONE)
    near, homes = np.empty(len(mesh.vertices), np.int64), np.empty(len(mesh.vertices), np.int64)
    seen, attempt = np.full(len(mesh.faces), NONE), 0
    for number in range(len(edges)):
        if len(cells.entries) - cells.used[0] < _MOST_IN_A_STAR * cells.first.size:
            return number
        kept, gone = edges[number, 0], edges[number, 1]
        size = 0 if locked[kept] or locked[gone] else _gather_star(mesh, kept, gone, corners, marks, number)
        if not size:
            continue
        star, fan = corners[:size], corners[2:size]
        listed = _gather_witnesses(witnesses, star, near, homes)
        for share in (0.5, 0.0, 1.0):
            start = _point(mesh, kept)
            apex = _keeping_the_volume(mesh, star, moved(start, minus(_point(mesh, gone), start), share))
            attempt += 1
            if (
                dot(apex, apex) < np.inf
                and not lie_apart((apex, apex), box, 0.0)
                and _is_well_shaped(mesh, fan, apex)
                and _passes_the_witnesses(mesh, original, fan, apex, near[:listed], homes, tolerance)
                and _lies_on_the_original(mesh, original, fan, apex, near[:listed], tolerance)
                and _is_clear(mesh, cells, star, apex, seen, attempt)
            ):
                _replace_star(mesh, cells, star, kept, apex)
                for corner in star:
                    witnesses.first[corner // 3] = NONE
                for i in range(listed):
                    face = fan[homes[i]] // 3
                    witnesses.then[near[i]], witnesses.first[face] = witnesses.first[face], near[i]
                mesh.first_corner[gone] = NONE
                break
    return len(edges)


@kernel
def _point(mesh: Mesh, vertex: int) -> Triple:
    return mesh.vertices[vertex, 0], mesh.vertices[vertex, 1], mesh.vertices[vertex, 2]


@kernel
def _triangle(mesh: Mesh, face: int) -> Triangle:
    return _point(mesh, mesh.faces[face, 0]), _point(mesh, mesh.faces[face, 1]), _point(mesh, mesh.faces[face, 2])


@kernel
def _opposite(mesh: Mesh, corner: int) -> tuple[int, int]:
    return mesh.faces[corner // 3, (corner + 1) % 3], mesh.faces[corner // 3, (corner + 2) % 3]


@kernel
def _blade(mesh: Mesh, corner: int, apex: Triple) -> Triangle:
    """What becomes of a corner's triangle."""
    left, right = _opposite(mesh, corner)
    return apex, _point(mesh, left), _point(mesh, right)


@kernel
def _gather_star(mesh: Mesh, kept: int, gone: int, star: Numbers, marks: Numbers, mark: int) -> int:
    """List a corner of each triangle, first of the two that vanish, and count them.

    It gives 0 if the collapse would change the topology: the ends must share just the two neighbours across the edge.
    """
    size, vanishing, shared = 2, 0, 0
    for end in (kept, gone):
        corner = mesh.first_corner[end]
        while corner != NONE:
            if mesh.faces[corner // 3, 0] != NONE:
                left, right = _opposite(mesh, corner)
                shared += marks[left] == mark
                marks[left] = mark
                if left == gone or right == gone:
                    star[vanishing] = corner
                    vanishing += 1
                elif left != kept and right != kept:
                    if size == len(star):
                        return 0
                    star[size] = corner
                    size += 1
            corner = mesh.then_corner[corner]
    return size if vanishing == 2 and shared == 2 and size >= 5 else 0


@kernel
def _gather_witnesses(witnesses: Witnesses, star: Numbers, near: Numbers, homes: Numbers) -> int:
    """`homes` gets the blade of the fan that each is likely to be near."""
    count = 0
    for i in range(len(star)):
        witness = witnesses.first[star[i] // 3]
        while witness != NONE:
            near[count], homes[count] = witness, max(i - 2, 0)
            count += 1
            witness = witnesses.then[witness]
    return count


@kernel
def _keeping_the_volume(mesh: Mesh, star: Numbers, wish: Triple) -> Triple:
    """The nearest apex whose fan encloses what the star did."""
    volume, area = 0.0, (0.0, 0.0, 0.0)
    for i in range(len(star)):
        triangle = _triangle(mesh, star[i] // 3)
        volume += dot(minus(triangle[0], wish), normal_of(triangle))
        area = moved(area, normal_of(triangle), 1.0)
    return moved(wish, area, volume / dot(area, area))


@kernel
def _is_well_shaped(mesh: Mesh, fan: Numbers, apex: Triple) -> bool:
    """No blade is a needle, turns over, or folds onto a neighbour."""
    for corner in fan:
        blade = _blade(mesh, corner, apex)
        new, old = normal_of(blade), normal_of(_triangle(mesh, corner // 3))
        sides = square_between(apex, blade[1]), square_between(apex, blade[2]), square_between(blade[1], blade[2])
        if dot(new, new) < (CLEARANCE / 2) ** 2 * max(max(sides[0], sides[1]), sides[2]) or _cosine(new, old) < _TURN:
            return False
        left, right = _opposite(mesh, corner)
        other = mesh.first_corner[right]
        while other != NONE:
            if mesh.faces[other // 3, 0] != NONE and _opposite(mesh, other)[0] == left:
                fold = _cosine(new, normal_of(_triangle(mesh, other // 3)))
                if fold < _FOLD:
                    return False
            other = mesh.then_corner[other]
        for other in fan:
            if _opposite(mesh, other)[0] == right and _cosine(new, normal_of(_blade(mesh, other, apex))) < _FOLD:
                return False
    return True


@kernel
def _cosine(a: Triple, b: Triple) -> float:
    return float(dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)))


@kernel
def _passes_the_witnesses(
    mesh: Mesh, original: Mesh, fan: Numbers, apex: Triple, near: Numbers, homes: Numbers, tolerance: float
) -> bool:
    for i in range(len(near)):
        least, likely = np.inf, homes[i]
        for step in range(len(fan)):
            blade = (likely + step) % len(fan)
            square = square_to(_point(original, near[i]), _blade(mesh, fan[blade], apex))
            if square < least:
                least, homes[i] = square, blade
                if 4 * least < tolerance**2:
                    break
        if least > tolerance**2:
            return False
    return True


@kernel
def _lies_on_the_original(
    mesh: Mesh, original: Mesh, fan: Numbers, apex: Triple, near: Numbers, tolerance: float
) -> bool:
    """The apex does, and points along each spoke and down each blade. Else a fan could bridge a hollow unwitnessed."""
    if not _is_near(original, apex, near, tolerance):
        return False
    for corner in fan:
        _, left, right = _blade(mesh, corner, apex)
        for end in (left, moved(left, minus(right, left), 0.5)):
            steps = min(int(np.sqrt(square_between(apex, end)) / (1.5 * tolerance)) + 1, _MOST_STEPS)
            for step in range(1, steps):
                if not _is_near(original, moved(apex, minus(end, apex), step / steps), near, tolerance):
                    return False
    return True


@kernel
def _is_near(original: Mesh, point: Triple, vertices: Numbers, tolerance: float) -> bool:
    """To a triangle at one of these original vertices. None is longer than a cube's diagonal, which is under 2."""
    for reach in (1.0, tolerance + 2):
        for vertex in vertices:
            corner = (
                original.first_corner[vertex] if square_between(point, _point(original, vertex)) < reach**2 else NONE
            )
            while corner != NONE:
                if square_to(point, _triangle(original, corner // 3)) <= tolerance**2:
                    return True
                corner = original.then_corner[corner]
    return False


@kernel
def _is_clear(mesh: Mesh, cells: _Cells, star: Numbers, apex: Triple, seen: Numbers, attempt: int) -> bool:
    """The fan cuts no other triangle, as that across a thin wall, and its apex touches none."""
    around = apex, apex
    for corner in star:
        seen[corner // 3] = attempt
        around = box_of((around[0], around[1], _blade(mesh, corner, apex)[1]))
        around = box_of((around[0], around[1], _blade(mesh, corner, apex)[2]))
    z0, z1, y0, y1, x0, x1 = _cells_under(cells, around)
    for z in range(z0, z1):
        for y in range(y0, y1):
            for x in range(x0, x1):
                entry = cells.first[z, y, x]
                while entry != NONE:
                    face, entry = cells.entries[entry, 0], cells.entries[entry, 1]
                    if seen[face] != attempt and mesh.faces[face, 0] != NONE:
                        seen[face] = attempt
                        is_far = lie_apart(around, box_of(_triangle(mesh, face)), CLEARANCE)
                        if not is_far and _meets(mesh, face, star[2:], apex):
                            return False
    return True


@kernel
def _meets(mesh: Mesh, face: int, fan: Numbers, apex: Triple) -> bool:
    other = _triangle(mesh, face)
    box, ends = box_of(other), (mesh.faces[face, 0], mesh.faces[face, 1], mesh.faces[face, 2])
    if not lie_apart(box, (apex, apex), CLEARANCE) and square_to(apex, other) < (CLEARANCE / 2) ** 2:
        return True
    for corner in fan:
        blade, (left, right) = _blade(mesh, corner, apex), _opposite(mesh, corner)
        if lie_apart(box, box_of(blade), 0.0):
            continue
        # An edge touches a triangle with which it shares an end, and can cut it nowhere else.
        if left != ends[0] and left != ends[1] and left != ends[2] and pierces(apex, blade[1], other):
            return True
        for i in range(3):
            start, end = ends[i], ends[(i + 1) % 3]
            is_free = start != left and start != right and end != left and end != right
            if is_free and pierces(other[i], other[(i + 1) % 3], blade):
                return True
    return False


@kernel
def _replace_star(mesh: Mesh, cells: _Cells, star: Numbers, kept: int, apex: Triple) -> None:
    mesh.vertices[kept, 0], mesh.vertices[kept, 1], mesh.vertices[kept, 2] = apex
    mesh.faces[star[0] // 3, 0] = mesh.faces[star[1] // 3, 0] = mesh.first_corner[kept] = NONE
    for corner in star[2:]:
        mesh.faces[corner // 3, corner % 3] = kept
        mesh.then_corner[corner], mesh.first_corner[kept] = mesh.first_corner[kept], corner
        _enter(cells, corner // 3, _triangle(mesh, corner // 3))


@kernel
def _cells_under(cells: _Cells, box: Box) -> tuple[int, int, int, int, int, int]:
    low, high, (depth, height, width) = minus(box[0], cells.low), minus(box[1], cells.low), cells.first.shape
    z, y, x = _span(low[0], high[0], depth), _span(low[1], high[1], height), _span(low[2], high[2], width)
    return z[0], z[1], y[0], y[1], x[0], x[1]


@kernel
def _span(low: float, high: float, count: int) -> tuple[int, int]:
    first, last = int((low - CLEARANCE) / _CELL), int((high + CLEARANCE) / _CELL)
    return min(max(first, 0), count - 1), min(max(last, 0), count - 1) + 1


@kernel
def _enter(cells: _Cells, face: int, triangle: Triangle) -> None:
    z0, z1, y0, y1, x0, x1 = _cells_under(cells, box_of(triangle))
    for z in range(z0, z1):
        for y in range(y0, y1):
            for x in range(x0, x1):
                entry = cells.used[0]
                cells.entries[entry, 0], cells.entries[entry, 1] = face, cells.first[z, y, x]
                cells.first[z, y, x], cells.used[0] = entry, entry + 1
