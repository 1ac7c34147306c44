"""The stages of the clean-up.

Dropping parts and filling holes both flip whole components, of the mask or of its background, in four stages:

1. `LabelStage` labels each block, and settles the components that lie wholly inside it.
2. `LinkStage` finds which of the others, the *open* ones, touch across each face, edge and corner.
3. `MergeStage` joins those, in a table on disk, and settles them.
4. `FlipStage` carries out the verdicts.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import HopelessRun
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.points import as_points, point_text
from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid
from napari_faith.run.blocks.stages import Checkpoint, Stage, Tally
from napari_faith.run.blocks.stores import ArrayStore, BitMask, Bits, store_pile
from napari_faith.run.cleanup import labelling
from napari_faith.run.cleanup.joining import OPEN, PartTable, first_voxels, save_faces, save_links
from napari_faith.run.cleanup.labelling import FIRST, FLAG, SIZE, Int64s, Runs
from napari_faith.typing import Bools, Points, Region, Shape
from napari_faith.volume.regions import are_inside, corner, extent


@dataclass(frozen=True)
class ComponentFilter:
    """One pass over the parts (26-connected) or the holes (6-connected) of `mask`."""

    steps: CleanUp
    holes: bool
    mask: BitMask
    #: What the result is compared with, and what an attached part shares a voxel with.
    reference: BitMask
    sink: ZarrMask | BitMask
    notes: ArrayStore
    grid: Grid
    #: Where the mask starts in the scan.
    corner: Shape
    #: Whether a single slice has holes too.
    in_plane: bool = False

    def stages(self) -> list[Stage]:
        return [LabelStage(self), LinkStage(self), MergeStage(self), FlipStage(self)]

    @property
    def reach(self) -> int:
        return 0 if self.holes else 1

    @property
    def only_largest(self) -> bool:
        return self.steps.largest and not self.holes and not self.steps.keep

    def flips(self, sizes: NDArray[np.integer], flags: NDArray[np.integer]) -> Bools:
        """The `flags` of a component are its faces that are the whole mask's, and the further bits of `labelling`."""
        steps = self.steps
        if self.holes:
            return np.asarray((sizes <= steps.fill_holes) & (flags & labelling.FACES == 0))
        if steps.keep:
            return np.asarray(flags & labelling.KEPT == 0)
        flips = np.asarray(sizes < steps.min_size)
        flips |= flags & labelling.FACES != 0
        flips |= flags >= labelling.DROPPED  # the highest bit, for which a block's own flags have no room
        if steps.attached:
            flips |= flags & labelling.ON_REFERENCE == 0
        return flips

    def border(self, region: Region) -> int:
        """The marks of those faces of a block that count as faces of the whole mask."""
        # All of a single slice lies on the faces across it. It has no holes then, but its parts stay.
        return sum(
            (span.start == 0) + 2 * (span.stop == length) << 2 * axis
            for axis, (span, length) in enumerate(zip(region, self.grid.shape, strict=True))
            if (self.holes or self.steps.drop_border) and (length > 1 or (self.holes and not self.in_plane))
        )

    @cached_property
    def points(self) -> Points:
        """Those to keep and then those to drop, in the mask's own indices."""
        return as_points(() if self.holes else self.steps.keep + self.steps.drop) - self.corner

    def runs(self, bits: Bits, region: Region) -> Runs:
        width = extent(region)[2]
        return labelling.find_runs(labelling.inverted(bits, width) if self.holes else bits, width)


@dataclass(frozen=True)
class _FilterStage:
    filtering: ComponentFilter
    #: Interrupted runs have journals of this name, so it must never change.
    step: ClassVar[str]

    @property
    def name(self) -> str:
        return f"{self.filtering.notes.folder.name}-{self.step}"

    @property
    def grid(self) -> Grid:
        return self.filtering.grid


class LabelStage(_FilterStage):
    step = "survey"

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        filtering, region = self.filtering, self.grid.region(index)
        shape = extent(region)
        runs = filtering.runs(filtering.mask.pile(region), region)
        labels, count = labelling.label_runs(*runs, shape[1], filtering.reach)
        attached = filtering.steps.attached and not filtering.holes
        reference = filtering.reference.pile(region) if attached else np.empty((0, 0, 0), np.uint64)
        sizes, firsts, marks = labelling.measure(*runs, labels, count, shape, reference)
        flags = marks & (filtering.border(region) | labelling.ON_REFERENCE)
        is_open = marks & labelling.FACES != 0
        clicks = np.flatnonzero(are_inside(filtering.points, region))
        rows = (filtering.points[clicks] - corner(region)).tolist()
        clicked = labels[[labelling.run_at(runs, z * shape[1] + y, x) for z, y, x in rows]]
        is_open[clicked] = True  # the merge settles them, and sees which lie on one part
        flips = filtering.flips(sizes, flags)
        if filtering.only_largest and count:
            # Of the enclosed parts only one can be the largest of all, so it competes with the open ones.
            is_open[np.argmax(np.where(is_open | flips, 0, sizes))] = True
            flips[:] = True
        opened = np.flatnonzero(is_open)
        codes = flips.astype(np.int32)
        codes[opened] = np.arange(opened.size) + OPEN
        clicked = codes[clicked] - OPEN
        codes = codes[labels]
        del labels

        nodes = np.zeros((opened.size, 4), np.int64)
        nodes[:, SIZE], nodes[:, FLAG] = sizes[opened], flags[opened]
        if len(filtering.points):
            kinds = np.where(clicks < len(filtering.steps.keep), labelling.KEPT, labelling.DROPPED)
            np.bitwise_or.at(nodes[:, FLAG], clicked, kinds)
            filtering.notes.save("clicks", region, np.column_stack([clicks, clicked]))
        nodes[:, FIRST] = first_voxels(firsts[opened], region, self.grid.shape)
        filtering.notes.save("nodes", region, nodes)
        filtering.notes.save("codes", region, codes.astype(np.min_scalar_type(opened.size + OPEN)))
        save_faces(filtering.notes, region, runs, codes, opened.size)
        return Tally()

    def files(self, index: int) -> list[Path]:
        names = ("nodes", "codes", "faces0", "faces1", "faces2", "clicks")
        return [self.filtering.notes.file(name, self.grid.region(index)) for name in names]


class LinkStage(_FilterStage):
    step = "link"

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        save_links(self.filtering.notes, self.grid, index, self.filtering.reach)
        return Tally()

    def files(self, index: int) -> list[Path]:
        return [self.filtering.notes.file("links", self.grid.region(index))]


class MergeStage(_FilterStage):
    """A single task."""

    step = "merge"

    @property
    def grid(self) -> Grid:
        return Grid(self.filtering.grid.shape, self.filtering.grid.shape)

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        notes, blocks = self.filtering.notes, self.filtering.grid

        def each_block() -> Iterator[tuple[int, Region]]:
            for block in range(len(blocks)):
                checkpoint()
                yield block, blocks.region(block)

        with tempfile.TemporaryFile(dir=notes.scratch) as file:
            components = PartTable(file, notes, blocks, range(len(blocks)), checkpoint).components
            if self.filtering.steps.keep and len(self.filtering.points) > len(self.filtering.steps.keep):
                parts: dict[int, int] = {}
                for block, region in each_block():
                    if len(clicks := notes.load("clicks", region)):
                        rows = components(block)
                        parts |= {click: int(rows[node, FIRST]) for click, node in clicks.tolist()}
                self._check_clicks(parts)
            if self.filtering.only_largest:
                _, winner = min(self._largest(components(block)) for block, _ in each_block())
            for block, region in each_block():
                rows = components(block)
                if self.filtering.only_largest:
                    notes.save("verdicts", region, rows[:, FIRST] != winner)
                else:
                    notes.save("verdicts", region, self.filtering.flips(rows[:, SIZE], rows[:, FLAG]))
        return Tally()

    def files(self, index: int) -> Iterator[Path]:
        blocks = self.filtering.grid
        return (self.filtering.notes.file("verdicts", blocks.region(block)) for block in range(len(blocks)))

    def _check_clicks(self, parts: dict[int, int]) -> None:
        """`parts` has, for the number of each click, the first voxel of the part that it lies on."""
        steps = self.filtering.steps
        kept = {parts[click]: point for click, point in enumerate(steps.keep)}
        for click, point in enumerate(steps.drop, len(steps.keep)):
            if parts[click] in kept:
                raise HopelessRun(
                    f"The point to keep at {point_text(kept[parts[click]])} and the point to drop at "
                    f"{point_text(point)} lie on one object. Remove one of them, or part the object with exclude seeds."
                )

    def _largest(self, rows: Int64s) -> tuple[int, int]:
        """Minus the size of the largest part that the other steps keep, and its first voxel."""
        rows = rows[~self.filtering.flips(rows[:, SIZE], rows[:, FLAG])]
        if not len(rows):
            return 0, -1
        size = int(rows[:, SIZE].max())
        return -size, int(rows[rows[:, SIZE] == size, FIRST].min())


class FlipStage(_FilterStage):
    step = "flip"

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        filtering, region = self.filtering, self.grid.region(index)
        bits = filtering.mask.pile(region)
        verdicts = np.concatenate([[False, True], filtering.notes.load("verdicts", region)])
        chosen = verdicts[filtering.notes.load("codes", region)]
        if chosen.any():
            labelling.flip_runs(bits.reshape(-1, bits.shape[2]), *filtering.runs(bits, region), chosen)
        store_pile(filtering.sink, region, bits)
        return Tally.comparing(bits, filtering.reference.pile(region))

    def files(self, index: int) -> Iterator[Path]:
        return self.filtering.sink.files(self.grid.region(index))
