"""The components that reach beyond their block, the *open* ones, are joined here.

A block leaves in its notes a row of "nodes" for each, and the codes of the voxels on its faces.
"""

from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from napari_faith.engine import labelling
from napari_faith.engine.fields import ArrayStore
from napari_faith.engine.labelling import PARENT, Int32s, Int64s, Runs
from napari_faith.engine.layout import Grid
from napari_faith.engine.stages import Checkpoint, Stage, Tally
from napari_faith.typing import Region, Shape
from napari_faith.volume.regions import extent

#: A run with this code or a higher one is of the block's open component `code - OPEN`. 0 stays, and 1 flips.
OPEN = 2


def first_voxels(firsts: Int32s, region: Region, shape: Shape) -> Int64s:
    """Convert flat indices within a block to those within a mask of `shape`."""
    z, y, x = (i + s.start for i, s in zip(np.unravel_index(firsts, extent(region)), region, strict=True))
    return np.asarray((z * shape[1] + y) * shape[2] + x, np.int64)


def save_faces(notes: ArrayStore, region: Region, runs: Runs, codes: Int32s, opened: int) -> None:
    for axis, faces in enumerate(labelling.draw_faces(*runs, codes, extent(region))):
        notes.save(f"faces{axis}", region, faces.astype(np.min_scalar_type(opened + OPEN)))


@dataclass(frozen=True)
class LinkStage(Stage):
    """A stage that notes which of a block's open components touch which of a later block's."""

    notes: ArrayStore
    #: 1 for 26-connected components, and 0 for 6-connected ones.
    reach: int
    #: The blocks that have notes, if not all do.
    among: Container[int] | None = None
    #: For a label map, the column of the nodes that holds their values.
    value_column: int | None = None

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        region = self.grid.region(index)
        faces, values = [self.notes.load(f"faces{axis}", region)[1] for axis in range(3)], self._values(index)
        links = [np.empty((0, 3), np.int64)]
        for offset in product((-1, 0, 1), repeat=3):
            # Each pair of blocks once, and across edges and corners only where those connect.
            if offset <= (0, 0, 0) or (not self.reach and np.count_nonzero(offset) > 1):
                continue
            other = self.grid.neighbour(index, offset)
            if other is None or (self.among is not None and other not in self.among):
                continue
            axis = offset.index(1)
            across = offset[:axis] + offset[axis + 1 :]
            if (ours := _rim(faces[axis], across)).any():
                theirs = _rim(self.notes.load(f"faces{axis}", self.grid.region(other))[0], [-s for s in across])
                pairs = np.unique(labelling.touching(ours, theirs, self.reach, values, self._values(other)))
                links.append(
                    np.column_stack([np.full_like(pairs, other), (pairs >> 32) - OPEN, (pairs & 0xFFFFFFFF) - OPEN])
                )
        self.notes.save("links", region, np.concatenate(links))
        return Tally()

    def files(self, index: int) -> list[Path]:
        return [self.notes.file("links", self.grid.region(index))]

    def _values(self, block: int) -> Int64s:
        if self.value_column is None:
            return np.empty(0, np.int64)
        return np.pad(self.notes.load("nodes", self.grid.region(block))[:, self.value_column], (OPEN, 0))


def _rim(face: NDArray[np.integer], towards: Sequence[int]) -> NDArray[np.int32]:
    """Return all of a face, or the edge or corner of it that lies towards a diagonal neighbour."""
    ends = {-1: slice(0, 1), 0: slice(None), 1: slice(-1, None)}
    return np.ascontiguousarray(face[tuple(ends[step] for step in towards)], np.int32)


class PartTable:
    """A table joins the nodes of some `blocks` in a `file`, which each use maps afresh so that little is resident."""

    def __init__(
        self, file: IO[bytes], notes: ArrayStore, grid: Grid, blocks: Collection[int], checkpoint: Checkpoint
    ) -> None:
        self._file, self._columns = file, 1
        self._starts, self._stops = np.zeros((2, len(grid)), np.int64)
        count = 0
        # Written out in full, since a full disk would kill a process that writes to a sparse map.
        for block in blocks:
            checkpoint()
            nodes = notes.load("nodes", grid.region(block))
            nodes[:, PARENT] = np.arange(count, count + len(nodes))
            self._starts[block], self._stops[block], self._columns = count, count + len(nodes), nodes.shape[1]
            count += len(nodes)
            file.write(nodes.tobytes())
        file.write(bytes(8 * self._columns))  # an empty file cannot be mapped
        file.flush()
        for block in blocks:
            checkpoint()
            other, ours, theirs = notes.load("links", grid.region(block)).T
            labelling.unite(self.rows(), self._starts[block] + ours, self._starts[other] + theirs)

    def rows(self) -> Int64s:
        return np.asarray(np.memmap(self._file, np.int64, "r+")).reshape(-1, self._columns)

    def nodes(self, block: int) -> tuple[Int64s, Int64s]:
        """Return the numbers of the rows of a block's nodes, and of their roots."""
        start, stop = self._starts[block], self._stops[block]
        return np.arange(start, stop), labelling.roots(self.rows(), start, stop)

    def components(self, block: int) -> Int64s:
        """Return the row of the whole component of each node of a block."""
        return self.rows()[self.nodes(block)[1]]
