"""A mesh that kernels can change in place, with the triangles at each vertex."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.surface.simplifying.triangles import (
    Triangle,
)
from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles, Triple

Numbers = NDArray[np.int64]
Box = tuple[Triple, Triple]

#: Ends a linked list, and marks a face that is gone.
NONE = -1


class Mesh(NamedTuple):
    """A mesh with linked lists, heads in `first` and the rest in `then`. Corner `3 · face + i` is a face's vertex i."""

    vertices: Doubles
    faces: Numbers
    #: The corners at each vertex.
    first_corner: Numbers
    then_corner: Numbers

    @classmethod
    def of(cls, vertices: Doubles, faces: Numbers) -> "Mesh":
        return cls(vertices.copy(), faces.copy(), *linked(faces.ravel(), len(vertices)))


class Witnesses(NamedTuple):
    """The original vertices, at which the error is measured, each listed under a present face that it is near."""

    first: Numbers
    then: Numbers

    @classmethod
    def of(cls, mesh: Mesh) -> "Witnesses":
        return cls(*linked(mesh.first_corner // 3, len(mesh.faces)))


@kernel
def linked(owners: Numbers, count: int) -> tuple[Numbers, Numbers]:
    first, then = np.full(count, NONE), np.full(len(owners), NONE)
    for item in range(len(owners)):
        then[item], first[owners[item]] = first[owners[item]], item
    return first, then


@kernel
def point_of(mesh: Mesh, vertex: int) -> Triple:
    return mesh.vertices[vertex, 0], mesh.vertices[vertex, 1], mesh.vertices[vertex, 2]


@kernel
def triangle_of(mesh: Mesh, face: int) -> Triangle:
    return point_of(mesh, mesh.faces[face, 0]), point_of(mesh, mesh.faces[face, 1]), point_of(mesh, mesh.faces[face, 2])


@kernel
def opposite(mesh: Mesh, corner: int) -> tuple[int, int]:
    return mesh.faces[corner // 3, (corner + 1) % 3], mesh.faces[corner // 3, (corner + 2) % 3]


@kernel
def blade_of(mesh: Mesh, corner: int, apex: Triple) -> Triangle:
    """Return a corner's triangle with that corner moved to `apex`."""
    left, right = opposite(mesh, corner)
    return apex, point_of(mesh, left), point_of(mesh, right)
