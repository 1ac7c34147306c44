"""The writers of STL, PLY and OBJ, which take a patch at a time. Vertices are x, y, z in the world."""

import shutil
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError
from napari_faith.typing import Doubles
from napari_faith.volume.units import ascii_unit

Faces = NDArray[np.int64]

_LINES = 2**15  # of text formatted at once


class Writer:
    """A writer to `file`, which may use the empty file `scratch`. `double` says that float32 is too coarse."""

    def __init__(self, file: BinaryIO, scratch: BinaryIO, *, unit: str | None, double: bool) -> None:
        self.file, self.scratch, self.double = file, scratch, double
        self.vertices = self.triangles = 0
        # 3D Slicer looks for SPACE=LPS in the header of each of these formats.
        self.note = f"napari-faith SPACE=LPS UNIT={ascii_unit(unit or 'unknown')}"
        self.file.write(self.header())

    def add(self, corners: Doubles, new_vertices: Doubles, faces: Faces) -> None:
        """Append triangles, given both by their (n, 3, 3) corners and as indices into all vertices so far."""
        self.vertices += len(new_vertices)
        self.triangles += len(faces)
        self.write(corners, new_vertices, faces)

    def finish(self) -> None:
        self.scratch.seek(0)
        shutil.copyfileobj(self.scratch, self.file)
        self.file.seek(0)
        self.file.write(self.header())

    def header(self) -> bytes:
        """Return the header, of the same length whatever the counts, since it is written again once they are known."""
        raise NotImplementedError

    def write(self, corners: Doubles, new_vertices: Doubles, faces: Faces) -> None:
        raise NotImplementedError


class Stl(Writer):
    _RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])

    def header(self) -> bytes:
        if self.double:
            raise FaithError(
                "The scan lies so far from the origin, for its voxel size, that STL's single precision "
                "would merge vertices. Write .ply or .obj instead."
            )
        return self.note.encode("ascii").ljust(80) + self.triangles.to_bytes(4, "little")

    def write(self, corners: Doubles, new_vertices: Doubles, faces: Faces) -> None:
        if self.triangles >= 2**32:
            raise _too_many("STL")
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        records = np.zeros(len(corners), self._RECORD)
        records["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        records["corners"] = corners
        self.file.write(records.data)


class Ply(Writer):
    _RECORD = np.dtype([("count", "u1"), ("vertices", "<i4", 3)])

    def header(self) -> bytes:
        padding = " " * (24 - len(f"{self.vertices}{self.triangles}"))
        lines = [
            "ply",
            "format binary_little_endian 1.0",
            f"comment {self.note}{padding}",
            f"element vertex {self.vertices}",
            *(f"property {'double' if self.double else 'float'} {axis}" for axis in "xyz"),
            f"element face {self.triangles}",
            "property list uchar int vertex_indices",
            "end_header\n",
        ]
        return "\n".join(lines).encode("ascii")

    def write(self, corners: Doubles, new_vertices: Doubles, faces: Faces) -> None:
        if self.vertices >= 2**31:
            raise _too_many("PLY")
        self.file.write(new_vertices.astype("<f8" if self.double else "<f4").tobytes())
        records = np.empty(len(faces), self._RECORD)
        records["count"], records["vertices"] = 3, faces
        self.scratch.write(records.data)


class Obj(Writer):
    def header(self) -> bytes:
        return f"# {self.note}\n".encode("ascii")

    def write(self, corners: Doubles, new_vertices: Doubles, faces: Faces) -> None:
        vertex = b"v %.17g %.17g %.17g\n" if self.double else b"v %.9g %.9g %.9g\n"
        for file, line, rows in ((self.file, vertex, new_vertices), (self.scratch, b"f %d %d %d\n", faces + 1)):
            for start in range(0, len(rows), _LINES):
                part = rows[start : start + _LINES]
                file.write(line * len(part) % tuple(part.ravel().tolist()))


WRITERS: dict[str, type[Writer]] = {".stl": Stl, ".ply": Ply, ".obj": Obj}


def _too_many(name: str) -> FaithError:
    return FaithError(f"The surface is too large for {name}. Remove specks with `faith clean`, or write .obj.")
