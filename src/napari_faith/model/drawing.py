"""Draw: which voxels near a structure are the structure.

A blurred wall looks wider than it is. Its true voxels are its crest, and those that sharpening lifts to the threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, set_bits, span, when, where
from napari_faith.features.kernels import is_in
from napari_faith.features.relief import CHANNELS, HIGH, LOOKS, LOW, OFF_CREST, SHARP, SOFT, Relief, Sweep, swept
from napari_faith.features.tiles import LevelRange, Places, Tile
from napari_faith.typing import Bools, Floats, Mask, Triple

#: What a voxel is, as bits. It is ADDED if it is INSIDE the mask and not in the global one. A LIFTED one joins the
#: mask if it touches it, and a BRIGHT one may plug a hole. A CLICKED one stays as it is.
INSIDE, ADDED, LIFTED, BRIGHT, CLICKED = 1, 2, 4, 8, 16
#: A DRAWN voxel is in the mask if the rule finds it.
_DOUBTFUL, DRAWN = 32, 64
#: A hole may be plugged if it reaches this share of the height of the wall around it. A real canal is darker.
PLUG = 0.4


@dataclass(frozen=True)
class Drawing:
    """Values are levels: distances from the global threshold, in units of the noise.

    A structure that is wider than the blur shows its own brightness, and may be dimmer than the threshold throughout.
    Its surface lies halfway between its `background` and the brightest voxel nearby, and all that is far from any voxel
    below `middle` is its inside. `resolved` runs from 0, where the global threshold is the surface, to 1 for this one.

    With a `growth` of 1, the global mask takes in the lifted voxels beside it that lie within `leeway` of being found.
    With 2, for solids, the whole mask spreads that far into all that is lifted.

    Generosity sets `crest`, a factor on the crest's width, and `slack`, which lowers the surface.

    A voxel is left to the global threshold if it and its neighbours lie below that, and span less than `least_range`.
    """

    blur: Triple
    background: float = 0.0
    middle: float = 0.0
    resolved: float = 0.0
    growth: int = 1
    leeway: float = 0.0
    crest: float = 1.0
    slack: float = 0.0
    least_range: float = 0.0

    @property
    def relief(self) -> Relief:
        return Relief(self.blur)

    @property
    def is_solid(self) -> bool:
        return self.growth > 1

    def draws(self, relief: Floats) -> Bools:
        """Which of some voxels would be drawn if they were found. The last axis of `relief` holds the channels."""
        rows = np.ascontiguousarray(relief.reshape(-1, CHANNELS), np.float32)
        _draws(rows, self._constants, drawn := np.empty(len(rows), bool))
        return drawn.reshape(relief.shape[:-1])

    def candidates(
        self, tile: Tile, limits: LevelRange, marks: Mask, *, with_looks: bool = False, undrawn_too: bool = False
    ) -> tuple[Places, Floats]:
        """Mark all that the rule has no say in, and list the voxels that are left to it, with a row for each look.

        These are the DRAWN ones, a few in a hundred. All lie within the `limits`, where the ground is not too even.
        """
        workspace, size = tile.workspace, math.prod(tile.shape)
        wanted = np.empty(tile.shape[:2], np.int64)
        _screen(tile.levels, limits, self.least_range, marks, wanted, workspace.array("range", (2, 2 * 64 * LANES)))
        places = workspace.array("places", (size,), np.int64)
        looks = workspace.array("looks", (LOOKS * with_looks, size))
        count = 0
        if wanted.any():
            count = _sift(self.relief.sweep(tile, wanted), self._constants, undrawn_too, marks, places, looks)
        return places[:count], looks[:, :count]

    def settle(self, tile: Tile, places: Places, shifts: Floats, limits: LevelRange, marks: Mask) -> None:
        """Put in the drawn voxels at `places` whose level reaches their shift."""
        leeway = math.inf if self.is_solid else self.leeway  # the rule of a solid is taught its inside alone
        _settle(tile.levels, places, shifts, limits, leeway, marks)

    @property
    def _constants(self) -> Floats:
        return np.array([self.background, self.middle, self.resolved, self.slack, self.crest, PLUG], np.float32)


def _is_lifted(relief: Sequence[Value], constants: Array) -> Value:
    background, middle, resolved, slack = (constants[i] for i in range(4))
    surface = resolved * minimum((background + maximum(relief[HIGH], middle)) * 0.5, 0)
    return (relief[SHARP] + slack >= surface) | (relief[LOW] >= resolved * middle)


@kernel
def _draws(reliefs: Array, constants: Array, drawn: Array) -> None:
    for i in span(reliefs.shape[0]):
        relief = [reliefs[i, channel] for channel in range(CHANNELS)]
        drawn[i] = (relief[OFF_CREST] <= constants[4]) | _is_lifted(relief, constants)


@kernel
def _screen(
    levels: Array, limits: Sequence[Value], least_range: Value, marks: Array, wanted: Array, extremes: Array
) -> None:
    """Mark the voxels that are INSIDE for certain, and the _DOUBTFUL ones, whose vectors are `wanted`."""
    depth, height, width = levels.shape
    lows, highs = (extremes.moved((i, LANES)) for i in range(2))
    for z in span(depth):
        for y in span(height):
            row, marked = levels.moved((z, y, 0)), marks.moved((z, y, 0))
            within, doubtful, bit = Variable(0), Variable(0), Variable(1)
            for x in span(0, width, LANES):
                level = row.load(x)
                marked.store(x, where(level >= limits[1], INSIDE, 0))
                within += where(is_in(level, limits).any(), bit, 0)
                bit += bit
            for number in set_bits(within | within << 1 | within << 2):
                x = (number - 1) * LANES
                square = [row.load((a, b, x)) for a in (-1, 0, 1) for b in (-1, 0, 1)]
                lows.store(x, reduce(minimum, square))
                highs.store(x, reduce(maximum, square))
            for number in set_bits(within):
                x = number * LANES
                low, high = (
                    reduce(of, [some.load(x + k) for k in (-1, 0, 1)])
                    for of, some in ((minimum, lows), (maximum, highs))
                )
                level = row.load(x)
                is_doubtful = is_in(level, limits) & ((high - low >= least_range) | (high >= 0))
                marked.store(x, where(level >= limits[1], INSIDE, where(is_doubtful, _DOUBTFUL, 0)))
                doubtful += where(is_doubtful.any(), 1 << number, 0)
            wanted[z, y] = doubtful


@kernel
def _sift(
    sweep: Sweep[Array, Value], constants: Array, undrawn_too: Value, marks: Array, places: Array, looks: Array
) -> Value:
    count = Variable(0)
    for place, x, relief in swept(sweep):
        marked, soft, low, high = marks.load(place), relief[SOFT], relief[LOW], relief[HIGH]
        doubtful = marked == _DOUBTFUL
        below = doubtful & (sweep.levels.load(place) < 0)
        lifted = below & _is_lifted(relief, constants)
        drawn = doubtful & (~below | lifted | (relief[OFF_CREST] <= constants[4]))
        # Beside thick structure, a hole need only be as bright as a wall that just reaches the threshold.
        bright = below & (soft - low >= constants[5] * (minimum(high, 0) - low))
        marks.store(place, marked | where(lifted, LIFTED, 0) | where(bright, BRIGHT, 0) | where(drawn, DRAWN, 0))
        in_row = (1 << minimum(sweep.levels.shape[2] - x, LANES)) - 1
        for lane in set_bits(where(undrawn_too != 0, doubtful.bits(), drawn.bits()) & in_row):
            places[count] = place + lane
            with when(looks.shape[0] > 0):
                for look in range(LOOKS):
                    looks[look, count] = relief[look][lane]
            count += 1
    return count


@kernel
def _settle(levels: Array, places: Array, shifts: Array, limits: Sequence[Value], leeway: Value, marks: Array) -> None:
    for i in span(places.shape[0]):
        place, shift = places[i], shifts[i]
        level = levels[place]
        found = level >= minimum(maximum(shift, limits[0]), limits[1])
        marked = marks[place] & where(level + leeway >= shift, ~0, ~LIFTED)
        marks[place] = marked | where(found, where(level < 0, INSIDE + ADDED, INSIDE), 0)
