"""Version 2 decided by hand-made tests which voxels near a structure are the structure.

A blurred wall looks wider than it is. Its true voxels are its crest, and those that sharpening lifts to the threshold.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

import numpy as np

from napari_faith.compiler import LANES, Array, Value, Variable, kernel, maximum, minimum, set_bits, span, when, where
from napari_faith.errors import FaithError
from napari_faith.features.tiles import LevelRange, Places, Tile, flat
from napari_faith.inputs.values import field_names, known_entries, single
from napari_faith.model.drawing import checked_blur, cube_statistics, is_bright, mark_certain
from napari_faith.model.legacy.relief import (
    AROUND,
    DESCRIPTORS,
    HIGH,
    LOW,
    SHARP,
    SOFT,
    WALL_CREST,
    Bend,
    Relief,
    Sweep,
    swept,
)
from napari_faith.model.sealing import ADDED, BRIGHT, FRESH, INSIDE, places_having, rows_around
from napari_faith.typing import Floats, Json, Mask, Triple

#: One more bit of the marks that are sealed. A LIFTED voxel joins the mask if it touches it.
LIFTED = 4
#: A DRAWN voxel is in the mask if the rule finds it.
_DOUBTFUL, DRAWN = 32, 64
#: A hole may be plugged if it reaches this share of the height of the wall around it. A real canal is darker.
PLUG = 0.4
#: The reach of the local corrections, in voxels.
REACH = 14.0
_QUEUE = 64


@dataclass(frozen=True)
class CrestDrawing:
    """The drawing of version 2. Its values are levels: distances from the global threshold, in units of the noise.

    A structure that is wider than the blur shows its own brightness, and may be dimmer than the threshold throughout.
    Its surface lies halfway between its `background` and the brightest voxel nearby, and all that is far from any voxel
    below `middle` is its inside. `resolved` runs from 0, where the global threshold is the surface, to 1 for this one.

    With a `growth` of 1, the global mask takes in the lifted voxels beside it that lie within `leeway` of being found.
    With 2, for solids, the whole mask spreads that far into all that is lifted.

    Generosity sets `crest`, a factor on the crest's width, and `slack`, which lowers the surface.

    Nothing is drawn where a voxel and its neighbours span less than `least_range`.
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

    @classmethod
    def from_dict(cls, stored: Json) -> "CrestDrawing":
        known_entries(stored, field_names(cls), "the drawing")
        if len(blur := [*map(checked_blur, stored["blur"])]) != 3:
            raise FaithError(f"The blur must be three numbers, not {blur}.")
        if type(growth := stored["growth"]) is not int or not 0 <= growth <= AROUND:
            raise FaithError(f"The growth must be a whole number from 0 to {AROUND}, not {growth!r}.")
        names = "background", "middle", "resolved", "leeway", "crest", "slack", "least_range"
        stored = {"least_range": 0} | stored
        numbers = {name: single(f"The drawing's {name}", stored[name]) for name in names}
        return cls((blur[0], blur[1], blur[2]), growth=growth, **numbers)

    @cached_property
    def relief(self) -> Relief:
        return Relief(self.blur)

    @property
    def is_solid(self) -> bool:
        return self.growth > 1

    def lift(self, relief: Floats) -> Floats:
        """Return by how much voxels are lifted, as `_is_lifted` has it. `relief` has the channels on its first axis."""
        surface = self.resolved * np.minimum((self.background + np.maximum(relief[HIGH], self.middle)) * 0.5, 0)
        return np.asarray(np.maximum(relief[SHARP] + self.slack - surface, relief[LOW] - self.resolved * self.middle))

    def steepest(self, relief: Floats) -> Floats:
        """Return the slope that each voxel's curvature gives half a voxel from a wall's middle, times `crest`."""
        return np.asarray(self.relief.curving(relief) * np.float32(self.crest * 0.5 / WALL_CREST))

    def candidates(
        self, tile: Tile, limits: LevelRange, marks: Mask, *, describe: bool = False, undrawn_too: bool = False
    ) -> tuple[Places, Floats]:
        """Mark all that the rule has no say in, and list the voxels that are left to it, with a row per descriptor.

        These are the DRAWN ones, a few in a hundred, or with `undrawn_too` all that lie within the `limits`.
        """
        workspace, wanted = tile.workspace, np.empty(tile.shape[:2], np.int64)
        listed, extremes = _DOUBTFUL if undrawn_too else DRAWN, workspace.array("range", (2, 2 * 64 * LANES))
        _screen(tile.levels, limits, (self.least_range, PLUG), listed, marks, wanted, extremes)
        descriptors = tuple(tile.array(f"descriptor {i}") if describe else tile.levels[:0] for i in range(DESCRIPTORS))
        if wanted.any():
            queue = workspace.array("queued", (_QUEUE,), np.int64), workspace.array("bends", (_QUEUE, 4 * LANES))
            _test_shapes(self.relief.sweep(tile, wanted), self._constants, marks, descriptors, *queue)
        places = tile.having(marks, listed, wanted)
        return places, np.array([flat(one)[places] for one in descriptors if describe], np.float32)

    def settle(self, tile: Tile, places: Places, shifts: Floats, limits: LevelRange, marks: Mask) -> None:
        """Put in the drawn voxels at `places` whose level reaches their shift."""
        leeway = math.inf if self.is_solid else self.leeway  # the rule of a solid is taught its inside alone
        _settle(tile.levels, places, shifts, limits, leeway, marks)

    def grow(self, marks: Mask) -> None:
        """Let the mask reach its surface. This comes between the two steps of sealing."""
        # The rule has judged what lies beside added voxels, unless they are a solid, of which it knows the inside.
        if self.growth == 1:
            _grow(marks, ADDED, 0)
        for _ in range(self.growth if self.is_solid else 0):
            _grow(marks, FRESH, FRESH)
            marks &= 255 - FRESH

    @property
    def _constants(self) -> Floats:
        return np.array([self.background, self.middle, self.resolved, self.slack, self.crest, PLUG], np.float32)


def _is_lifted(relief: Mapping[int, Value], constants: Array) -> Value:
    background, middle, resolved, slack = (constants[i] for i in range(4))
    surface = resolved * minimum((background + maximum(relief[HIGH], middle)) * 0.5, 0)
    return (relief[SHARP] + slack >= surface) | (relief[LOW] >= resolved * middle)


@kernel
def _screen(
    levels: Array,
    limits: Sequence[Value],
    constants: Sequence[Value],
    listed: Value,
    marks: Array,
    wanted: Array,
    extremes: Array,
) -> None:
    """Mark what is INSIDE for certain, _DOUBTFUL, or may be DRAWN. Vectors with the `listed` bit are `wanted`.

    Even ground has no relief computed, so there the voxel and its neighbours say whether it is BRIGHT.
    """
    depth, height, width = levels.shape
    least_range, plug = constants
    for z in span(depth):
        for y in span(height):
            row, marked = levels.moved((z, y, 0)), marks.moved((z, y, 0))
            within, vectors = mark_certain(row, width, limits, marked), Variable(0)
            statistics = cube_statistics(row, within, extremes, mean=False)
            for number in set_bits(within):
                x = number * LANES
                level, (low, high) = row.load(x), statistics(x)
                even = where(is_bright(level, low, high, plug), _DOUBTFUL + BRIGHT, _DOUBTFUL)
                doubtful = where((high - low >= least_range) | (level >= 0), _DOUBTFUL + DRAWN, even)
                mark = where(level >= limits[1], INSIDE, where(level >= limits[0], doubtful, 0))
                marked.store(x, mark)
                vectors += where((mark & listed != 0).any(), 1 << number, 0)
            wanted[z, y] = vectors


@kernel
def _test_shapes(
    sweep: Sweep[Array, Value],
    constants: Array,
    marks: Array,
    descriptors: Sequence[Array],
    queued: Array,
    bends: Array,
) -> None:
    """Mark what is lifted or on a crest. The crest's test is a long chain, so vectors queue for the CPU to overlap."""
    count, crest, plug = Variable(0), constants[4], constants[5]

    def test_crests() -> None:
        for i in span(count):
            on_crest = Bend._make(bends.load((i, k * LANES)) for k in range(4)).off_crest() <= crest
            marks.store(queued[i], marks.load(queued[i]) | where(on_crest, DRAWN, 0))
        count.set(0)

    for place, relief, bend in swept(sweep):
        marked = marks.load(place)
        below = (marked & DRAWN != 0) & (sweep.levels.load(place) < 0)
        lifted = _is_lifted(relief, constants)
        bright = is_bright(relief[SOFT], relief[LOW], relief[HIGH], plug)
        mark = where(lifted, DRAWN + LIFTED, 0) | where(bright, _DOUBTFUL + BRIGHT, _DOUBTFUL)
        marks.store(place, where(below, mark, marked))
        is_open = below & ~lifted & bend.may_be_within(crest)
        queued[count] = place
        for k, value in enumerate(bend._replace(slope=where(is_open, bend.slope, math.inf))):
            bends.store((count, k * LANES), value)
        count += is_open.any()
        with when(count == _QUEUE):
            test_crests()
        with when(descriptors[0].shape[0] > 0):
            for number, descriptor in enumerate(descriptors):
                descriptor.store(place, relief[number])
    test_crests()


@kernel
def _settle(levels: Array, places: Array, shifts: Array, limits: Sequence[Value], leeway: Value, marks: Array) -> None:
    for i in span(places.shape[0]):
        place, shift = places[i], shifts[i]
        level = levels[place]
        found = level >= minimum(maximum(shift, limits[0]), limits[1])
        marked = marks[place] & where(level + leeway >= shift, ~0, ~LIFTED)
        marks[place] = marked | where(found, where(level < 0, INSIDE + ADDED, INSIDE), 0)


@kernel
def _grow(marks: Array, barred: Value, tag: Value) -> None:
    """Put in, with a `tag`, the lifted voxels beside one that is inside and lacks the `barred` bit."""
    for place in places_having(marks, LIFTED, INSIDE):
        cube = [marks[row + x] & (barred + INSIDE) == INSIDE for row in rows_around(marks, place) for x in range(3)]
        marks[place] |= where(reduce(or_, cube), tag + INSIDE + ADDED, 0)
