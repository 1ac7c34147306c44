"""A guided rule masks one region of a scan on the calling thread, with what its weights find and the network draws."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from napari_faith.compiler import LANES, Array, Value, kernel, span, where
from napari_faith.features.catalogue import CONTEXT
from napari_faith.features.context import Cells, Context
from napari_faith.features.space import WeightedSum, without_padding
from napari_faith.features.tiles import LevelRange, Places, Tile, Workspace, flat
from napari_faith.model import network, sealing
from napari_faith.model.corrections import LocalCorrections
from napari_faith.model.drawing import ABOVE, BELOW, Drawing, are_on_walls
from napari_faith.model.rule import DrawnMargins, LinearRule, Margins, Marker, Rule
from napari_faith.model.sealing import ADDED, CLICKED, INSIDE, Marks
from napari_faith.typing import Bools, Floats, Mask, Points, Region, Shape, Sliceable, Voxels
from napari_faith.volume.regions import are_inside, corner, extent, grow, shifted, widest, within

#: A draft seals with this margin. One slice then takes a fraction of the time, and some specks and plugs are wrong.
DRAFT_MARGIN = 1
#: A draft needs this much of the context. On a head, 4 % of what it adds then differs from the mask.
_DRAFT_CONTEXT = 8
#: So many voxels are decided at a time, so that their features stay in the cache.
_AT_ONCE = 2**15

#: Gives the context of a region, and its weighted sum by each rule.
_LazyContext = Callable[[], tuple[Context, list[Floats]]]


class GuidedSteps(NamedTuple):
    """The guided method's additions to the linear rule, but the drawing. `put_in` and `left_out` were clicked."""

    raising: Mapping[str, float]
    corrections: LocalCorrections | None
    put_in: Points
    left_out: Points
    padding: float | None

    def set_clicked(self, marks: Mask, place: Region) -> bool:
        """Set the clicked voxels, in such a way that sealing keeps them. Tell whether any was put in."""
        put_in, left_out = (
            tuple((points[are_inside(points, place)] - corner(place)).T) for points in (self.put_in, self.left_out)
        )
        marks[put_in] |= np.where(marks[put_in] & INSIDE, CLICKED, INSIDE + ADDED + CLICKED).astype(np.uint8)
        marks[left_out] = 0
        return bool(len(put_in[0]))


class SealedRule(Rule):
    """The base of all guided rules: tiles are marked, clicked voxels are set, and the result is sealed."""

    #: The margin that the sealing needs. With none, nothing is sealed.
    _sealed: Shape

    def __init__(self, linear: LinearRule, steps: GuidedSteps) -> None:
        super().__init__(linear, zero_border=False)
        self._steps, self._adapts = steps, bool(self._limits[0] < self._limits[1])

    def _marker(self, block: Voxels, region: Region, origin: Sequence[int]) -> Marker:
        """Return the function that marks the tiles of one region."""
        raise NotImplementedError

    def _seal(self, marked: Marks) -> None:
        marked.drop_specks()
        marked.plug_pinholes()

    def _mask(self, block: Voxels, region: Region, origin: Sequence[int]) -> Mask:
        block, wide = without_padding(block, self._steps.padding), grow(region, self._sealed, block.shape)
        marked = Marks(extent(wide))
        marks = marked.of_voxels
        doubtful = self._mark_tiles(block, wide, origin, self._marker(block, wide, origin), marks)
        if (self._steps.set_clicked(marks, shifted(wide, origin)) or doubtful) and any(self._sealed):
            self._seal(marked)
        marked.bordered &= np.uint8(INSIDE)  # in place, since fresh memory takes as long as a pass over it
        return marks[within(region, wide)]

    def _corrections_near(self, tile: Tile, origin: Sequence[int]) -> LocalCorrections | None:
        corrections = self._steps.corrections
        return corrections and corrections.near(shifted(tile.region, origin), self._space.aspect)


class GuidedRule(SealedRule):
    def __init__(self, linear: LinearRule, drawing: Drawing, steps: GuidedSteps, *, is_draft: bool = False) -> None:
        super().__init__(linear, steps)
        self._drawing, space, weights, custom = drawing, linear.space, linear.weights, linear.custom
        #: The first holds below the global threshold, and the last above it.
        self._weights = [weights, steps.raising] if steps.raising else [weights]
        self._sums = [WeightedSum(space, some, custom) for some in self._weights]
        self._has_context = any(some.get(name) for some in self._weights for name in CONTEXT)
        margin = DRAFT_MARGIN if is_draft else sealing.STEPS
        self._sealed = (margin if drawing.network and self._limits[0] < 0 else 0,) * 3
        self._tile_halo = widest(network.WINDOW.halo, *(one.halo for one in self._sums))
        seen = widest(self._tile_halo, Cells(space.aspect).halo) if self._has_context else self._tile_halo
        z, y, x = np.add(seen, self._sealed).tolist()
        self.halo = self.least_halo = (z, y, x) if self._adapts else (0, 0, 0)
        if is_draft and self._adapts and self._has_context:
            self.least_halo = widest(
                np.add(self._tile_halo, self._sealed).tolist(), np.minimum(self.halo, _DRAFT_CONTEXT).tolist()
            )

    def margins(self, data: Sliceable, region: Region, origin: Sequence[int]) -> Margins:
        block, wanted, origin = self._read(data, region, origin)
        mask = self._mask(block, wanted, origin).view(np.bool_)
        block, (low, high), workspace = without_padding(block, self._steps.padding), self._limits, Workspace()
        with np.errstate(over="ignore"):
            levels = self._space.level(block[wanted]).astype(np.float32)
        # Where the threshold does not adapt, the last two ways below are the global threshold's too.
        found, drawn, context = levels.copy(), np.full_like(levels, np.inf), self._context(block, wanted, origin)
        at_surface, above_half = _at_surface(mask) & ~np.isnan(levels), np.full_like(levels, np.nan)
        for part, adapts in self._tiles(wanted, origin):
            own = within(part, wanted)
            if len(points := np.argwhere(at_surface[own] & adapts)):
                tile = self._space.staged(block, part, self._tile_halo, workspace)
                places, corrections = tile.places(points), self._corrections_near(tile, origin)
                falls, drawn[own][*points.T] = self._corrected(tile, places, corrections, self._drawing)
                found[own][*points.T] -= self._by_rules(tile, places, context) - falls
                if self._drawing.network:
                    above_half[own][*points.T] = network.Windows(tile, places).above_half
        ways = (levels - high,), (levels, np.where(levels < 0, np.inf, found)), (levels - low, found, drawn)
        return DrawnMargins(mask, ways, above_half)

    def _marker(self, block: Voxels, region: Region, origin: Sequence[int]) -> Marker:
        return partial(self._marks, origin=origin, context=self._context(block, region, origin))

    def _marks(self, tile: Tile, origin: Sequence[int], context: _LazyContext) -> Mask:
        marks = tile.array("marks", np.uint8)
        vectors, corrections = self._drawing.doubtful(tile, self._limits, marks), self._corrections_near(tile, origin)
        is_drawn, last = self._drawing.network is not None, len(self._sums) - 1
        count = int(np.bitwise_count(vectors).sum()) * LANES // 2  # about so many are in doubt, or more
        sides = [(BELOW, 0, is_drawn), *[(ABOVE, last, False)] * (self._limits[1] > 0)]
        for mark, rule, draws in sides if is_drawn or last else [(BELOW + ABOVE, 0, False)]:
            if not (corrections or is_drawn or self._sums[rule].is_sparse(tile, count)):
                band = (self._limits[0] if mark & BELOW else 0.0), (self._limits[1] if mark & ABOVE else 0.0)
                _set_over(tile.levels, self._over(rule, tile, band, context), mark, marks)
                continue
            if len(places := tile.having(marks, mark, vectors)):
                places, sums, falls = self._drawn(tile, places, self._sums[rule], corrections, draws=draws)
                self._add_context(rule, tile, places, context, sums)
                _set_inside(tile.levels, places, sums - falls, marks)
        return marks

    def _drawn(
        self, tile: Tile, places: Places, summed: WeightedSum, corrections: LocalCorrections | None, *, draws: bool
    ) -> tuple[Places, Floats, Floats]:
        """Keep the places that are drawn. Return them, the sum over their windows, and their corrections."""
        if not (draws or corrections):
            return places, summed.at(tile, places), np.zeros(len(places), np.float32)
        kept, sums, falls = [], [], []
        is_shared = draws and summed.shares_features_with(network.WINDOW)
        for start in range(0, len(places), _AT_ONCE):
            some = places[start : start + _AT_ONCE]
            windows, fall, drawn = self._seen(tile, some, corrections, self._drawing if draws else Drawing())
            kept.append(some[chosen := np.flatnonzero(drawn >= 0)])
            falls.append(fall[chosen])
            if is_shared:
                sums.append(summed.of(windows.rows, len(some))[chosen])
        places = np.concatenate(kept)
        return places, np.concatenate(sums) if is_shared else summed.at(tile, places), np.concatenate(falls)

    def _shifts(self, block: Voxels, part: Region, origin: Sequence[int], workspace: Workspace) -> Floats:
        around = grow(part, self.halo, block.shape)
        block, origin = without_padding(block[around], self._steps.padding), corner(shifted(around, origin))
        tile = self._space.staged(block, within(part, around), self._tile_halo, workspace)
        places = tile.places(np.argwhere(np.ones(tile.shape, bool)))
        shifts = self._by_rules(tile, places, self._context(block, tile.region, origin))
        if corrections := self._corrections_near(tile, origin):
            shifts -= self._corrected(tile, places, corrections, Drawing())[0]
        return shifts.reshape(tile.shape)

    def _corrected(
        self, tile: Tile, places: Places, corrections: LocalCorrections | None, drawing: Drawing
    ) -> tuple[Floats, Floats]:
        """Return by how much the corrections lower the threshold at some voxels, and by what margin those are drawn."""
        falls, drawn = np.zeros(len(places), np.float32), np.full(len(places), np.inf, np.float32)
        for start in range(0, len(places) if corrections or drawing.network else 0, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            _, falls[some], drawn[some] = self._seen(tile, places[some], corrections, drawing)
        return falls, drawn

    def _seen(
        self, tile: Tile, places: Places, corrections: LocalCorrections | None, drawing: Drawing
    ) -> tuple[network.Windows, Floats, Floats]:
        """Return the windows of a few voxels, with what `_corrected` gives for them."""
        windows = (
            network.Windows(tile, places) if drawing.network else network.Windows(tile, places, network.DESCRIBING)
        )
        drawn = drawing.margins(windows)
        if not corrections:
            return windows, np.zeros(len(places), np.float32), drawn
        falls, helped = corrections.at(tile.points(places), windows.levels, windows.descriptors, self._space.aspect)
        return windows, falls, drawn + helped * are_on_walls(windows.of) if drawing.network else drawn

    def _by_rules(self, tile: Tile, places: Places, context: _LazyContext) -> Floats:
        """Return the level of the threshold at some voxels, before its limits and any corrections."""
        shifts = np.empty(len(places), np.float32)
        numbers = (flat(tile.levels)[places] >= 0) * (len(self._sums) - 1)
        for number in range(len(self._sums)):
            if len(own := places[numbers == number]):
                self._add_context(number, tile, own, context, sums := self._sums[number].at(tile, own))
                shifts[numbers == number] = sums
        return shifts

    def _add_context(self, number: int, tile: Tile, places: Places, context: _LazyContext, sums: Floats) -> None:
        if self._has_context and len(places):
            around, weighted = context()
            around.add(weighted[number], tile, places, sums)

    def _over(self, number: int, tile: Tile, band: LevelRange, context: _LazyContext) -> Floats:
        """Return an array of the tile, with the level of one rule's threshold wherever a voxel's lies in `band`."""
        sums = self._sums[number].over(tile, band)
        if self._has_context:
            around, weighted = context()
            around.add_over(weighted[number], tile, sums)
        return sums

    def _context(self, block: Voxels, region: Region, origin: Sequence[int]) -> _LazyContext:
        """Return a function that computes the context when first called, since air needs none."""

        @cache
        def computed() -> tuple[Context, list[Floats]]:
            context = Context(block, region, origin, self._space)
            return context, [context.weighted(some) for some in self._weights]

        return computed


@kernel
def _set_inside(levels: Array, places: Array, thresholds: Array, marks: Array) -> None:
    for i in span(places.shape[0]):
        level = levels[place := places[i]]
        marks[place] |= (level >= thresholds[i]) * (INSIDE + ADDED * (level < 0))


@kernel
def _set_over(levels: Array, thresholds: Array, mark: Value, marks: Array) -> None:
    depth, height, width = levels.shape
    for z in span(depth):
        for y in span(height):
            for x in span(0, width, LANES):
                level, old = levels.load(at := levels.offset((z, y, x))), marks.load(at)
                is_inside = (old & mark != 0) & (level >= thresholds.load(at))
                marks.store(at, old | where(is_inside, where(level < 0, INSIDE + ADDED, INSIDE), 0))


def _at_surface(mask: Bools) -> Bools:
    """Find the voxels that share a face with one on the other side of the mask's surface."""
    found = np.zeros_like(mask)
    for axis in range(3):
        values, marked = mask.swapaxes(0, axis), found.swapaxes(0, axis)
        differs = values[1:] != values[:-1]
        marked[1:] |= differs
        marked[:-1] |= differs
    return found
