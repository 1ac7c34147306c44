"""Numbering the vertices of all patches, so that a vertex on the border between blocks has one number."""

import numpy as np
from numpy.typing import NDArray

from napari_faith.surface.patches import Patch

Numbers = NDArray[np.int64]


class Seams:
    """Remembers the vertices on a block's three far sides until the blocks beyond them have come."""

    def __init__(self) -> None:
        self.vertices = 0
        self._open: dict[tuple[int, ...], tuple[Numbers, Numbers]] = {}

    def join(self, patch: Patch) -> tuple[NDArray[np.bool_], Numbers]:
        """Which of the patch's vertices are new, and its faces in terms of all vertices so far."""
        numbers = np.full(len(patch.vertices), -1)
        corner = [s.start for s in patch.cubes]
        for axis in range(3):
            on_side, names = _side(patch, axis, corner[axis])
            if len(on_side):
                known, their_numbers = self._open.pop((axis, *corner))
                numbers[on_side] = their_numbers[np.searchsorted(known, names)]

        new = numbers < 0
        numbers[new] = self.vertices + np.arange(new.sum())
        self.vertices += int(new.sum())

        for axis, span in enumerate(patch.cubes):
            on_side, names = _side(patch, axis, span.stop)
            if len(on_side):
                order = names.argsort()
                beyond = (axis, *corner[:axis], span.stop, *corner[axis + 1 :])
                self._open[beyond] = names[order], numbers[on_side[order]]
        return new, numbers[patch.faces]


def _side(patch: Patch, axis: int, cube: int) -> tuple[Numbers, Numbers]:
    """The vertices in the plane where cube number `cube` starts, and a number that names each within it."""
    on_side = np.flatnonzero(patch.homes[:, axis] == 2 * (cube - 1))
    first, second = np.delete(patch.homes[on_side], axis, axis=1).T
    return on_side, (first << 32) + second
