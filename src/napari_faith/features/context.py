"""The context is what lies around a voxel, far beyond its window. It tells skin from the wall of an eye socket.

The scan is averaged over cells of about 4³ voxels, and the window's own features are taken of those means, and
interpolated. Cells are counted from the scan's first voxel, so every block has the same ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from operator import add

import numpy as np

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, minimum, permuted, span, where
from napari_faith.features.catalogue import CONTEXT, INNER
from napari_faith.features.space import COMPUTED, FeatureSpace, WeightedSum, features_at
from napari_faith.features.tiles import (
    EVERY_LEVEL,
    ROWS_AHEAD,
    Places,
    Tile,
    Workspace,
    leveller,
    readable,
)
from napari_faith.typing import Floats, Halo, Points, Region, Shape, Triple, Voxels
from napari_faith.volume.regions import bounds, clip, corner, grow, split, whole

#: A cell's side in the finest voxels. Windows of these widths, in cells, amount to Gaussians of 3.5 and 7.5 voxels.
_CELL, _WIDE, _WIDEST = 4, 5, 11
#: So many voxels are averaged at a time, as some types are first converted.
_AT_ONCE = 2**21
#: So many vectors are summed in registers at a time.
_TOGETHER = 4
#: For each feature of the context: whether it is taken of the shares or the levels, and the window's name for it.
_SOURCES = {
    name: (name.endswith("share"), name.replace("widest:", "").replace("wide:", INNER).replace("share", "smooth"))
    for name in CONTEXT
}


@dataclass(frozen=True)
class Cells:
    """The cells of a scan whose voxels have this `aspect`."""

    aspect: Triple

    @cached_property
    def sides(self) -> Shape:
        return tuple(max(int(_CELL / length + 0.5), 1) for length in self.aspect)

    @cached_property
    def space(self) -> FeatureSpace:
        """The feature space of the cells' means, which are levels already."""
        z, y, x = (side * length / _CELL for side, length in zip(self.sides, self.aspect, strict=True))
        return FeatureSpace(0.0, size=_WIDEST, inner_size=_WIDE, aspect=(z, y, x))

    @cached_property
    def halo(self) -> Halo:
        """The context's reach in voxels. One in the first half of its cell also needs the window of the cell before."""
        z, y, x = ((r + 1) * side + side // 2 - 1 for r, side in zip(self.space.halo, self.sides, strict=True))
        return z, y, x


class Context:
    """The context of a `region` of a `block` that starts at `origin` in its scan. A lacking halo is mirrored."""

    def __init__(self, block: Voxels, region: Region, origin: Sequence[int], space: FeatureSpace) -> None:
        self._space, self._cells, self._end = space, Cells(space.aspect), max(span.stop for span in region)
        around, sides = grow(region, self._cells.halo, block.shape), self._cells.sides
        #: Where in the block the first cell starts. That may be before the block does.
        self._first: Points = np.subtract(corner(around), np.add(corner(around), origin) % sides)
        self._means = _cell_means(block[around], corner(around) - self._first, sides, space)
        first, last = self._between(bounds(region) - np.array([[0], [1]], np.int64))[0].tolist()
        #: The cells between which the region's voxels lie.
        self._needed = clip(tuple(slice(a, b + 2) for a, b in zip(first, last, strict=True)), self._means.shape[1:])

    def features(self, points: Points) -> Floats:
        """Return a row for each of `CONTEXT`, in the kernels' units, at some `points` of the block."""
        shape = self._means.shape[1:]
        (below, ahead), last = self._between(points), np.subtract(shape, 1)
        corners = np.minimum(below + np.array([*product((0, 1), repeat=3)])[:, None], last)
        cells, numbers = np.unique(np.ravel_multi_index(tuple(corners.T), shape).T, return_inverse=True)
        rows, space = np.empty((len(CONTEXT), len(cells)), np.float32), self._cells.space
        for of_shares, means in enumerate(self._means):
            tile = space.staged(means, whole(shape), space.halo, Workspace())
            names = {row: name for row, (kind, name) in enumerate(_SOURCES.values()) if kind == of_shares}
            places = tile.places(np.column_stack(np.unravel_index(cells, shape)))
            each = features_at(tile, places, space, frozenset(names.values()))
            rows[[*names]] = each[[*map(COMPUTED.index, names.values())], : len(cells)]
        values = rows[:, numbers.reshape(8, -1)]
        for share in ahead.T:
            one, other = np.split(values, 2, axis=1)
            values = one + (other - one) * share
        return values[:, 0]

    def weighted(self, weights: Mapping[str, float]) -> Floats:
        """Return the levels by which the context's features in `weights` move the threshold in the region's cells."""
        size, space, workspace = self._means[0].size, self._cells.space, Workspace()
        total = np.zeros(size + LANES, np.float32)[:size].reshape(self._means.shape[1:])  # a kernel reads past the end
        for of_shares, means in enumerate(self._means):
            scaled = {
                source: self._space.in_levels(name, weights.get(name, 0.0))
                for name, (kind, source) in _SOURCES.items()
                if kind == of_shares
            }
            summed = WeightedSum(space, scaled, {})
            for part in split(self._needed, (len(total), 64, 512)):
                total[part] += summed.over(space.staged(means, part, summed.halo, workspace), EVERY_LEVEL)
        return total

    def add(self, cells: Floats, tile: Tile, places: Places, out: Floats) -> None:
        """Add what `weighted` gave to `out`, at some places of a tile of the block."""
        _interpolate(cells, places, tile.padded_shape[1:], *self._along(tile), out)

    def add_over(self, cells: Floats, tile: Tile, out: Floats) -> None:
        """Add the same bits to one of a tile's arrays, everywhere."""
        _interpolate_over(cells, *self._along(tile), out)

    def _along(self, tile: Tile) -> tuple[tuple[Voxels, ...], tuple[Voxels, ...]]:
        """Return `_between` for each index of a tile, with an array for each axis."""
        below, ahead = (
            tuple(row[span.start :] for row, span in zip(table, tile.region, strict=True)) for table in self._tables
        )
        return below, ahead

    @cached_property
    def _tables(self) -> tuple[Places, Floats]:
        """The same for each index up to the region's end, and for a vector beyond."""
        below, ahead = self._between(np.arange(self._end + LANES)[:, None])
        return below.T.astype(np.int32, order="C"), ahead.T.copy()

    def _between(self, points: Points) -> tuple[Points, Floats]:
        """Return the cell whose centre lies before each point, and how far on the point is towards the next."""
        twice, last = 2 * np.array(self._cells.sides), np.subtract(self._means.shape[1:], 1)
        below, rest = np.divmod((2 * (points - self._first) + 1 - twice // 2).clip(0, last * twice), twice)
        return below, (rest / twice).astype(np.float32)


def _cell_means(grey: Voxels, lacking: Points, sides: Shape, space: FeatureSpace) -> Floats:
    """Average the levels and the global mask. The first cells are `lacking` voxels, and the last have what is left."""
    edges = [
        (np.arange(-(-(n + lack) // side) + 1) * side - lack).clip(0, n)
        for n, lack, side in zip(grey.shape, lacking.tolist(), sides, strict=True)
    ]
    means = np.empty((2, *(len(edge) - 1 for edge in edges)), np.float32)
    sums = np.zeros((2, means.shape[3] * sides[2]), np.float32)[:, lacking[2] :]  # partial cells are filled with zeros
    step, widths = max(_AT_ONCE // (grey[0].size * sides[0]), 1), np.diff(edges[2]).astype(np.float32)
    for first in range(0, means.shape[1], step):
        planes = edges[0][first : first + step + 1]
        part = readable(grey[planes[0] : planes[-1]], space.threshold, space.sign / space.noise, space.floor)
        cells = planes - planes[0], edges[1], widths
        _average(*part, cells, lacking[2], sums, means[:, first : first + step], side=sides[2])
    return means


@kernel
def _average(
    grey: Array, constants: Array, cells: Sequence[Array], lacking: Value, sums: Array, means: Array, *, side: int
) -> None:
    """Average each row of cells, summing along z and y into `sums`, and then along x."""
    level, (planes, rows, widths), width = leveller(grey, constants), cells, grey.shape[2]
    in_runs = width & -_TOGETHER * LANES
    ways = (
        (0, in_runs, _TOGETHER, LANES, grey.load, sums.store),
        (in_runs, width & -LANES, 1, LANES, grey.load, sums.store),
        (width & -LANES, width, 1, 1, grey.__getitem__, sums.__setitem__),
    )
    for i in span(means.shape[1]):
        for j in span(means.shape[2]):
            for start, stop, count, step, read, write in ways:
                for x in span(start, stop, count * step):
                    zeros = where(level(read(x)) > 0, 0.0, 0.0).single()
                    totals = [(x + k * step, Variable(zeros), Variable(zeros)) for k in range(count)]
                    for z in span(planes[i], planes[i + 1]):
                        for y in span(rows[j], rows[j + 1]):
                            grey.prefetch((z, y + ROWS_AHEAD, x))
                            for at, total, inside in totals:
                                total += (value := level(read((z, y, at))))
                                inside += (value >= 0).single()
                    for at, total, inside in totals:
                        write((0, at), total)
                        write((1, at), inside)
            lines = ((planes[i + 1] - planes[i]) * (rows[j + 1] - rows[j])).single()
            for kind in range(2):
                row, out = sums.moved((kind, -lacking)), means.moved((kind, i, j, 0))
                for k in span(means.shape[3]):
                    out[k] = reduce(add, (row[k * side + x] for x in range(side))) / (lines * widths[k])


def _halved(values: Sequence[Value], share: Value) -> list[Value]:
    """Interpolate between the first half of some values and the second."""
    half = len(values) // 2
    return [a + (b - a) * share for a, b in zip(values[:half], values[half:], strict=True)]


def _pair(cells: Array, below: Sequence[Array], axis: int, index: Value) -> tuple[Value, Value]:
    return below[axis][index], minimum(below[axis][index] + 1, cells.shape[axis] - 1)


@kernel
def _interpolate(
    cells: Array, places: Array, plane: Sequence[Value], below: Sequence[Array], ahead: Sequence[Array], out: Array
) -> None:
    per_plane, per_row = (1 / length for length in plane)
    for i in span(places.shape[0]):
        row = ((places[i] + 0.5) * per_row).whole()
        z = ((row + 0.5) * per_plane).whole()
        indices = z, row - z * plane[0], places[i] - row * plane[1]
        values = [cells[at] for at in product(*(_pair(cells, below, *one) for one in enumerate(indices)))]
        for axis, index in enumerate(indices):
            values = _halved(values, ahead[axis][index])
        out[i] += values[0]


@kernel
def _interpolate_over(cells: Array, below: Sequence[Array], ahead: Sequence[Array], out: Array) -> None:
    """A vector of voxels lies within a vector of cells. The last cell of a row has no share of the one after it."""
    for z in span(out.shape[0]):
        for y in span(out.shape[1]):
            rows = [cells.moved((*at, 0)) for at in product(_pair(cells, below, 0, z), _pair(cells, below, 1, y))]
            for x in span(0, out.shape[2], LANES):
                values = [row.load(below[2][x] + step) for row in rows for step in (0, 1)]
                values, lanes = _halved(_halved(values, ahead[0][z]), ahead[1][y]), below[2].load(x)
                (value,) = _halved(
                    [permuted(one, lanes - permuted(lanes, 0 * lanes)) for one in values], ahead[2].load(x)
                )
                out.store((z, y, x), out.load((z, y, x)) + value)
