"""Finding every part of every material, with one reading of the mask and no more than a few blocks in memory."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby, repeat
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_MATERIALS
from napari_faith.measurement.parts import COLUMNS, describe, gather
from napari_faith.run.blocks.layout import Grid, ReadCost, choose_layout, choose_window
from napari_faith.run.blocks.source import WindowReader
from napari_faith.run.blocks.stores import ArrayStore, packed
from napari_faith.run.cleanup import labelling
from napari_faith.run.cleanup.joining import OPEN, PartTable, save_faces, save_links
from napari_faith.run.cleanup.labelling import FIRST, FLAG, Int64s
from napari_faith.system.in_order import in_order
from napari_faith.typing import Bools, Progress, Region, Sliceable, Voxels
from napari_faith.volume.arrays import decoded_unit, foreground
from napari_faith.volume.regions import corner, extent, split, whole, widest, within

#: For each worker to read into.
_BUDGET = 2**27
#: So many parts are put in order at once, unless one slice starts more.
_BATCH = 2**16
#: Of the progress: for reading, and for all that follows.
_READING, _TICKS = 700, 1000


class Census:
    """Of one `label` of a mask, or of each value but 0. All outside `inside` is left out. Notes go to `folder`."""

    def __init__(
        self,
        mask: Sliceable,
        label: int | None,
        inside: Sliceable | None,
        folder: Path,
        workers: int,
        progress: Progress,
    ) -> None:
        self._label, self._folder, self._workers, self._progress = label, folder, workers, progress
        arrays, shape = [mask] if inside is None else [mask, inside], tuple(mask.shape)
        units = [unit for array in arrays if (unit := decoded_unit(array))]
        itemsize = sum(np.dtype(array.dtype).itemsize for array in arrays)
        cost = ReadCost(shape, shape, itemsize, (0, 0, 0), widest(*units) if units else None)
        layout = choose_layout(cost, workers=workers, budget=_BUDGET)
        window = choose_window(cost, layout, budget=_BUDGET)
        self._readers = [WindowReader(a, whole(shape), replace(cost, unit=decoded_unit(a)), window) for a in arrays]
        self._grid, blocks = Grid(shape, layout.chunk), Grid(shape, layout.block)
        #: The voxels that are not left out, and for each value the chunks that hold it.
        self.voxels_inside, self._chunks, self._ticks = 0, defaultdict[int, set[int]](set), 0.0
        with closing(in_order((partial(self._read, blocks.region(i)) for i in range(len(blocks))), workers)) as results:
            for voxels, found in results:
                self.voxels_inside += voxels
                for value, chunks in found.items():
                    self._chunks[value].update(chunks)
                _check_count(len(self._chunks))
                self._advance(_READING / len(blocks))

    @property
    def values(self) -> list[int]:
        """Also those that lie only outside."""
        return sorted(self._chunks)

    def parts(self, value: int) -> Generator[Int64s]:
        """Rows as in `parts.py`, some at a time, in the order of their first voxels."""
        notes, grid, chunks = self._notes(value), self._grid, sorted(self._chunks.get(value, ()))
        tick = partial(self._advance, (_TICKS - _READING) / 5 / max(sum(map(len, self._chunks.values())), 1))
        tasks = (partial(save_links, notes, grid, chunk, 1, self._chunks[value]) for chunk in chunks)
        with closing(in_order(tasks, self._workers)) as linked:
            for _ in linked:
                tick()
        with tempfile.TemporaryFile(dir=self._folder) as file:
            table = PartTable(file, notes, grid, chunks, tick)
            for chunk in chunks:
                gather(table.rows(), *table.nodes(chunk))
                tick()

            def starting_in(chunk: int) -> Int64s:
                joined = table.components(chunk)
                is_first = joined[:, FIRST] == notes.load("nodes", grid.region(chunk))[:, FIRST]
                return np.concatenate([notes.load("enclosed", grid.region(chunk)), joined[is_first]])

            for _, layer in groupby(chunks, lambda chunk: grid.cell(chunk)[0]):
                yield from self._in_order(list(layer), starting_in, tick)

    def _in_order(
        self, layer: list[int], starting_in: Callable[[int], Int64s], tick: Callable[[], None]
    ) -> Iterator[Int64s]:
        """The parts that start in chunks which lie side by side."""
        slices, plane = self._grid.region(layer[0])[0], self._grid.shape[1] * self._grid.shape[2]
        counts = np.zeros(slices.stop - slices.start, np.int64)
        for chunk in layer:
            counts += np.bincount(starting_in(chunk)[:, FIRST] // plane - slices.start, minlength=len(counts))
            tick()
        batches = (np.cumsum(counts) - counts) // _BATCH
        for batch in np.unique(batches[counts > 0]):
            self._advance(0)
            found = [np.empty((0, COLUMNS), np.int64)]
            found += (
                rows[batches[rows[:, FIRST] // plane - slices.start] == batch] for rows in map(starting_in, layer)
            )
            parts = np.concatenate(found)
            yield parts[parts[:, FIRST].argsort()]

    def _advance(self, ticks: float) -> None:
        self._ticks += ticks
        self._progress(min(round(self._ticks), _TICKS), _TICKS)

    def _notes(self, value: int) -> ArrayStore:
        return ArrayStore(self._folder / str(value), self._folder)

    def _read(self, block: Region) -> tuple[int, dict[int, list[int]]]:
        """How many voxels are inside, and for each value the chunks that hold some of it there."""
        count, found = 0, dict[int, list[int]]()
        limits = (voxels for _, voxels in self._readers[1].windows(block)) if self._readers[1:] else repeat(None)
        for (window, voxels), limit in zip(self._readers[0].windows(block), limits, strict=False):
            for region in split(window, self._grid.block):
                values = voxels[within(region, window)]
                inside = None if limit is None else foreground(limit[within(region, window)])
                count += values.size if inside is None else int(np.count_nonzero(inside))
                cell = [start // side for start, side in zip(corner(region), self._grid.block, strict=True)]
                for value, mask in _masks(values, self._label):
                    chunks, mask = found.setdefault(value, []), mask if inside is None else mask & inside
                    if mask.any():
                        self._label_chunk(self._notes(value), region, mask)
                        chunks.append(int(np.ravel_multi_index(cell, self._grid.counts)))
        return count, found

    def _label_chunk(self, notes: ArrayStore, region: Region, mask: Bools) -> None:
        runs = labelling.find_runs(packed(mask), mask.shape[2])
        labels, count = labelling.label_runs(*runs, mask.shape[1], 1)
        parts = describe(*runs, labels, count, corner(region), extent(region), self._grid.shape)
        is_open = parts[:, FLAG] != 0
        notes.save("enclosed", region, parts[~is_open])
        notes.save("nodes", region, parts[is_open])
        codes = np.where(is_open, np.cumsum(is_open) + (OPEN - 1), 0).astype(np.int32)
        save_faces(notes, region, runs, codes[labels], int(is_open.sum()))


def _masks(values: Voxels, label: int | None) -> Iterator[tuple[int, Bools]]:
    """Each value that is there, with its voxels."""
    left, count = foreground(values, label), 0
    while left[at := np.unravel_index(left.argmax(), left.shape)]:
        _check_count(count := count + 1)
        if not float(value := values[at]).is_integer():
            raise FaithError(f"The mask holds {value:g}, which is no label. If it is a scan, segment it first.")
        yield int(value), (mask := values == value)
        left ^= mask


def _check_count(values: int) -> None:
    if values > MAX_MATERIALS:
        raise FaithError(
            f"The mask holds more than {MAX_MATERIALS} different values. If it is a scan, segment it first. "
            "Otherwise pick one with --label, or join them with faith clean."
        )
