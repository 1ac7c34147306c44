"""Drawing decides which voxels around a thin structure are the structure. A blurred wall looks wider than it is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, set_bits, span, where
from napari_faith.errors import FaithError, FromLaterRelease
from napari_faith.features.catalogue import INNER
from napari_faith.features.kernels import is_in
from napari_faith.features.tiles import LevelRange, Tile, Vectors
from napari_faith.inputs.values import field_names, known_entries, number, single
from napari_faith.model.network import BRIGHTEST, LEAST_BLUR, MOST_BLUR, NAMES, Windows
from napari_faith.model.sealing import BRIGHT, INSIDE
from napari_faith.typing import Bools, Floats, Json, Mask

#: The shoulder of a blurred step curves by up to this share of its window's deviation. What curves more is thin.
CREST = 0.5
#: A hole in a wall is worse than a voxel too many, and thick bone must not swell. So a wall is drawn from log odds this
#: far below 0, and the rim of the global mask from as far above.
LEANING = 0.55
#: A hole may be plugged if it reaches this share of the height of the wall around it. A real canal is darker.
PLUG = 0.375
#: The marks of voxels in doubt, below the global threshold and from there on.
BELOW, ABOVE = 32, 64


@dataclass(frozen=True)
class Drawing:
    """A drawing turns what a guided model's rule finds into a mask. With no `network`, it takes all of that as it is.

    The network is told the scan's `blur`, and the `peak` level of its material.

    The `screen` spares the network most of a scan. A voxel must lie so many levels above the least of its 3³, and
    above their mean. The last two numbers hold if it touches the global mask.

    A voxel is drawn from the `least_odds`, which are log odds: the first on a wall, and the second on the rim of the
    global mask.
    """

    network: str | None = None
    blur: float = 1.0
    peak: float = 0.0
    screen: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    least_odds: tuple[float, ...] = (-LEANING, LEANING)

    @classmethod
    def from_dict(cls, stored: Json) -> "Drawing":
        known_entries(stored, field_names(cls), "the drawing")
        if (name := stored["network"]) is not None and name not in NAMES:
            if isinstance(name, str) and name:
                cause = f"It draws with the network {name!r}, which this release lacks."
                raise FromLaterRelease(f"{cause} Upgrade napari-faith.")
            raise FaithError(f"The network must be given by its name, not {name!r}.")
        if not 0 <= (peak := number("The drawing's peak", stored["peak"])) <= BRIGHTEST:
            raise FaithError(f"The drawing's peak must lie between 0 and {BRIGHTEST:g}, not {peak:g}.")

        def numbers(key: str, count: int) -> tuple[float, ...]:
            if len(stored[key]) != count:
                raise FaithError(f"The drawing's {key} must be {count} numbers, not {stored[key]}.")
            return tuple(single(f"The drawing's {key}", value) for value in stored[key])

        return cls(name, checked_blur(stored["blur"]), peak, numbers("screen", 4), numbers("least_odds", 2))

    def margins(self, windows: Windows) -> Floats:
        """Return how far voxels lie above the least odds. They are drawn from 0 upwards."""
        if self.network is None:
            return np.full_like(windows.levels, math.inf)
        return self.above_least(windows.log_odds(self.network, self.blur, self.peak), are_on_walls(windows.of))

    def above_least(self, log_odds: Floats, on_wall: Bools) -> Floats:
        """Return the `margins` of voxels whose log odds the network has already given."""
        least = np.array(self.least_odds[::-1], np.float32).take(on_wall.view(np.uint8)) if self.network else -math.inf
        return np.asarray(log_odds - least, np.float32)

    def doubtful(self, tile: Tile, limits: LevelRange, marks: Mask) -> Vectors:
        """Mark what is certainly INSIDE, or BRIGHT, and what the model has to decide. Return the vectors with that."""
        wanted, columns = np.empty(tile.shape[:2], np.int64), tile.workspace.array("columns", (3, 2 * 64 * LANES))
        if self.network:
            _screen(tile.levels, limits, self.screen, PLUG, marks, wanted, columns)
        else:
            _mark_all(tile.levels, limits, marks, wanted)
        return wanted


def checked_blur(stored: object) -> float:
    if not LEAST_BLUR <= (blur := number("The blur", stored)) <= MOST_BLUR:
        raise FaithError(f"The blur must lie between {LEAST_BLUR:g} and {MOST_BLUR:g}, not {blur:g}.")
    return blur


def are_on_crests(feature: Callable[[str], Floats]) -> Bools:
    """Tell which voxels curve more than the shoulder of a step, by the features of the network's window."""
    return -feature("curve0") > CREST * feature("std")


def are_on_walls(feature: Callable[[str], Floats]) -> Bools:
    """Tell which voxels are not the rim of the global mask, as they lie on a crest or do not touch it."""
    return are_on_crests(feature) | (feature(INNER + "max") < 0)


def is_bright(level: Value, low: Value, high: Value, plug: Value) -> Value:
    """Tell which voxels may plug a hole. Beside thick structure, a wall counts as just reaching the threshold."""
    return level - low >= plug * (minimum(high, 0) - low)


def mark_certain(row: Array, width: Value, limits: Sequence[Value], marked: Array) -> Value:
    """Mark what lies above the `limits` as INSIDE, and return as bits the row's vectors with a level within them."""
    within, bit = Variable(0), Variable(1)
    for x in span(0, width, LANES):
        level = row.load(x)
        marked.store(x, where(level >= limits[1], INSIDE, 0))
        within += where(is_in(level, limits).any(), bit, 0)
        bit += bit
    return within


def cube_statistics(row: Array, vectors: Value, columns: Array, *, mean: bool = True) -> Callable[[Value], list[Value]]:
    """Return a reader of the least, greatest and optionally mean level of each 3³, for a row's `vectors`, as bits."""
    reductions = (minimum, maximum, add) if mean else (minimum, maximum)
    kinds = [(of, columns.moved((i, LANES))) for i, of in enumerate(reductions)]
    for vector in set_bits(vectors | vectors << 1 | vectors << 2):
        x = (vector - 1) * LANES
        square = [row.load((a, b, x)) for a in (-1, 0, 1) for b in (-1, 0, 1)]
        for of, column in kinds:
            column.store(x, reduce(of, square))

    def at(x: Value) -> list[Value]:
        low, high, *totals = (reduce(of, [column.load(x + k) for k in (-1, 0, 1)]) for of, column in kinds)
        return [low, high, *(total * (1 / 27) for total in totals)]

    return at


@kernel
def _screen(
    levels: Array,
    limits: Sequence[Value],
    least: Sequence[Value],
    plug: Value,
    marks: Array,
    wanted: Array,
    columns: Array,
) -> None:
    """Mark each voxel of a tile, and set the bits of `wanted` for the vectors that hold a doubtful one."""
    depth, height, width = levels.shape
    for z in span(depth):
        for y in span(height):
            row, marked = levels.moved((z, y, 0)), marks.moved((z, y, 0))
            within, vectors = mark_certain(row, width, limits, marked), Variable(0)
            statistics = cube_statistics(row, within, columns)
            for vector in set_bits(within):
                x = vector * LANES
                level, (low, high, mean) = row.load(x), statistics(x)
                bright = where(is_bright(level, low, high, plug) & (level < 0), BRIGHT, 0)
                rise, bulge = (where(high < 0, least[k], least[k + 2]).single() for k in range(2))
                doubtful = where(level >= 0, ABOVE, where((level - low >= rise) & (level - mean >= bulge), BELOW, 0))
                mark = where(level >= limits[1], INSIDE, where(level >= limits[0], bright | doubtful, 0))
                marked.store(x, mark)
                vectors += where((mark & BELOW + ABOVE != 0).any(), 1 << vector, 0)
            wanted[z, y] = vectors


@kernel
def _mark_all(levels: Array, limits: Sequence[Value], marks: Array, wanted: Array) -> None:
    """Mark a tile in which all that lies within the limits is in doubt."""
    depth, height, width = levels.shape
    for z in span(depth):
        for y in span(height):
            row, marked = levels.moved((z, y, 0)), marks.moved((z, y, 0))
            wanted[z, y] = within = mark_certain(row, width, limits, marked)
            for vector in set_bits(within):
                level = row.load(x := vector * LANES)
                marked.store(x, where(is_in(level, limits), where(level < 0, BELOW, ABOVE), marked.load(x)))
