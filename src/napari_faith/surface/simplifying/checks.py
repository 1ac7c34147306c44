"""The checks that the fan of a collapse is sound: well shaped, near the original, and clear of the rest."""

import numpy as np

from napari_faith.surface.simplifying.linked_mesh import (
    NONE,
    Cells,
    Mesh,
    Numbers,
    cells_under,
    opposite,
    point_of,
    triangle_of,
    with_apex,
)
from napari_faith.surface.simplifying.triangles import (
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
from napari_faith.surface.smoothing import CLEARANCE
from napari_faith.system.jit import kernel
from napari_faith.typing import Triple

_MOST_STEPS = 8
#: The cosine of the angle by which one collapse may turn a triangle, and of the sharpest fold that it may make.
_TURN, _FOLD = 0.2, -0.9


@kernel
def is_well_shaped(mesh: Mesh, fan: Numbers, apex: Triple) -> bool:
    """Tell whether no triangle of the fan is a needle, turns over, or folds onto a neighbour."""
    for corner in fan:
        triangle = with_apex(mesh, corner, apex)
        new, old = normal_of(triangle), normal_of(triangle_of(mesh, corner // 3))
        _, a, b = triangle
        sides = square_between(apex, a), square_between(apex, b), square_between(a, b)
        if dot(new, new) < (CLEARANCE / 2) ** 2 * max(max(sides[0], sides[1]), sides[2]) or _cosine(new, old) < _TURN:
            return False
        left, right = opposite(mesh, corner)
        other = mesh.first_corner[right]
        while other != NONE:
            if mesh.faces[other // 3, 0] != NONE and opposite(mesh, other)[0] == left:
                fold = _cosine(new, normal_of(triangle_of(mesh, other // 3)))
                if fold < _FOLD:
                    return False
            other = mesh.next_corner[other]
        for other in fan:
            if opposite(mesh, other)[0] == right and _cosine(new, normal_of(with_apex(mesh, other, apex))) < _FOLD:
                return False
    return True


@kernel
def _cosine(a: Triple, b: Triple) -> float:
    return float(dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)))


@kernel
def stays_near_samples(
    mesh: Mesh, original: Mesh, fan: Numbers, apex: Triple, near: Numbers, closest: Numbers, tolerance: float
) -> bool:
    for i in range(len(near)):
        least, likely = np.inf, closest[i]
        for step in range(len(fan)):
            place = (likely + step) % len(fan)
            square = square_to(point_of(original, near[i]), with_apex(mesh, fan[place], apex))
            if square < least:
                least, closest[i] = square, place
                if 4 * least < tolerance**2:
                    break
        if least > tolerance**2:
            return False
    return True


@kernel
def lies_on_the_original(
    mesh: Mesh, original: Mesh, fan: Numbers, apex: Triple, near: Numbers, tolerance: float
) -> bool:
    """Tell whether the apex, and points on each edge from it and down each triangle, lie near the original surface.

    The original vertices alone would let a fan bridge a hollow.
    """
    if not _is_near(original, apex, near, tolerance):
        return False
    for corner in fan:
        _, left, right = with_apex(mesh, corner, apex)
        for end in (left, moved(left, minus(right, left), 0.5)):
            steps = min(int(np.sqrt(square_between(apex, end)) / (1.5 * tolerance)) + 1, _MOST_STEPS)
            for step in range(1, steps):
                if not _is_near(original, moved(apex, minus(end, apex), step / steps), near, tolerance):
                    return False
    return True


@kernel
def _is_near(original: Mesh, point: Triple, vertices: Numbers, tolerance: float) -> bool:
    """Tell whether a point is near a triangle at one of these original vertices.

    No such triangle is longer than a cube's diagonal, which is under 2.
    """
    for reach in (1.0, tolerance + 2):
        for vertex in vertices:
            corner = (
                original.first_corner[vertex] if square_between(point, point_of(original, vertex)) < reach**2 else NONE
            )
            while corner != NONE:
                if square_to(point, triangle_of(original, corner // 3)) <= tolerance**2:
                    return True
                corner = original.next_corner[corner]
    return False


@kernel
def is_clear(mesh: Mesh, cells: Cells, star: Numbers, apex: Triple, seen: Numbers, attempt: int) -> bool:
    """Tell whether the fan cuts no other triangle, such as that across a thin wall, and its apex touches none."""
    around = apex, apex
    for corner in star:
        seen[corner // 3] = attempt
        around = box_of((around[0], around[1], with_apex(mesh, corner, apex)[1]))
        around = box_of((around[0], around[1], with_apex(mesh, corner, apex)[2]))
    z0, z1, y0, y1, x0, x1 = cells_under(cells, around)
    for z in range(z0, z1):
        for y in range(y0, y1):
            for x in range(x0, x1):
                entry = cells.first[z, y, x]
                while entry != NONE:
                    face, entry = cells.entries[entry, 0], cells.entries[entry, 1]
                    if seen[face] != attempt and mesh.faces[face, 0] != NONE:
                        seen[face] = attempt
                        is_far = lie_apart(around, box_of(triangle_of(mesh, face)), CLEARANCE)
                        if not is_far and _meets(mesh, face, star[2:], apex):
                            return False
    return True


@kernel
def _meets(mesh: Mesh, face: int, fan: Numbers, apex: Triple) -> bool:
    other = triangle_of(mesh, face)
    box, ends = box_of(other), (mesh.faces[face, 0], mesh.faces[face, 1], mesh.faces[face, 2])
    if not lie_apart(box, (apex, apex), CLEARANCE) and square_to(apex, other) < (CLEARANCE / 2) ** 2:
        return True
    for corner in fan:
        triangle, (left, right) = with_apex(mesh, corner, apex), opposite(mesh, corner)
        if lie_apart(box, box_of(triangle), 0.0):
            continue
        # An edge touches a triangle with which it shares an end, and can cut it nowhere else.
        if left != ends[0] and left != ends[1] and left != ends[2] and pierces(apex, triangle[1], other):
            return True
        for i in range(3):
            start, end = ends[i], ends[(i + 1) % 3]
            is_free = start != left and start != right and end != left and end != right
            if is_free and pierces(other[i], other[(i + 1) % 3], triangle):
                return True
    return False
