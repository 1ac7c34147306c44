"""A guided model of version 2 masks a region in four steps: find, correct, draw and seal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_faith.features.space import WeightedSum, without_padding
from napari_faith.features.tiles import EVERY_LEVEL, Places, Tile, Workspace, flat
from napari_faith.model import sealing
from napari_faith.model.corrections import DRAWING, LocalCorrections
from napari_faith.model.guided_rule import DRAFT_MARGIN, GuidedSteps, SealedRule
from napari_faith.model.legacy.drawing import DRAWN, CrestDrawing
from napari_faith.model.legacy.relief import CHANNELS, OFF_CREST, SOFT
from napari_faith.model.rule import LinearRule, Margins, Marker, last_passing
from napari_faith.typing import Bools, Doubles, Floats, Mask, Points, Region, Sliceable, Voxels
from napari_faith.volume.regions import corner, grow, shifted, widest, within


class CrestRule(SealedRule):
    def __init__(
        self, linear: LinearRule, drawing: CrestDrawing, steps: GuidedSteps, *, is_draft: bool = False
    ) -> None:
        super().__init__(linear, steps)
        self._drawing, self._unscreened = drawing, replace(drawing, least_range=0.0)
        self._raising = WeightedSum(linear.space, steps.raising, linear.custom) if steps.raising else None
        margin = DRAFT_MARGIN if is_draft else sealing.STEPS + drawing.growth
        self._sealed = (margin if self._limits[0] < 0 else 0,) * 3
        self._tile_halo = widest(self._sum.halo, (self._raising or self._sum).halo, drawing.relief.halo)
        z, y, x = np.add(self._tile_halo, self._sealed).tolist()
        self.halo = self.least_halo = (z, y, x) if self._adapts else (0, 0, 0)

    def margins(self, data: Sliceable, region: Region, origin: Sequence[int]) -> Margins:
        block, wanted, origin = self._read(data, region, origin)
        drawing, mask = self._drawing, self._mask(block, wanted, origin).view(np.bool_)
        block = without_padding(block, self._steps.padding)
        levels, shifts = self._levels_and_shifts(block, wanted, origin)
        if not self._adapts:
            return Margins(mask, ((levels,),))
        relief, workspace = np.full((CHANNELS, *mask.shape), np.nan, np.float32), Workspace()
        for part, adapts in self._tiles(wanted, origin):
            if adapts is not False:
                tile = self._space.staged(block, part, self._tile_halo, workspace)
                channels = drawing.relief.over(tile, np.full(tile.shape[:2], tile.every_vector))
                np.copyto(relief[:, *within(part, wanted)], channels, where=adapts)
        on_crest = relief[OFF_CREST] <= drawing.crest
        drawn = levels - shifts, drawing.lift(relief), relief[SOFT], drawing.steepest(relief), on_crest
        return CrestMargins(mask, ((levels - shifts.clip(min=0),),), *drawn)

    def _marker(self, block: Voxels, region: Region, origin: Sequence[int]) -> Marker:
        return partial(self._marks, origin=origin)

    def _seal(self, marked: sealing.Marks) -> None:
        marked.drop_specks()
        self._drawing.grow(marked.bordered)
        marked.plug_pinholes()

    def _shifts(self, block: Voxels, part: Region, origin: Sequence[int], workspace: Workspace) -> Floats:
        around = grow(part, self.halo, block.shape)
        grey = without_padding(block[around], self._steps.padding)
        tile = self._space.staged(grey, within(part, around), self._tile_halo, workspace)
        shifts = self._sum.over(tile, EVERY_LEVEL).copy()
        if self._raising:
            np.copyto(shifts, self._raising.over(tile, EVERY_LEVEL), where=tile.levels >= 0)
        if corrections := self._corrections_near(tile, corner(shifted(around, origin))):
            marks = tile.array("marks", np.uint8)
            places, descriptors = self._drawing.candidates(tile, self._limits, marks, describe=True, undrawn_too=True)
            points, levels = tile.points(places), flat(tile.levels)[places]
            shifts[tuple(points.T)] -= corrections.at(points, levels, descriptors, self._space.aspect)[0]
        return shifts

    def _marks(self, tile: Tile, origin: Sequence[int]) -> Mask:
        drawing, marks, corrections = self._drawing, tile.array("marks", np.uint8), self._corrections_near(tile, origin)
        places, _ = drawing.candidates(tile, self._limits, marks)
        if corrections:
            places, falls = self._corrected(tile, marks, corrections)
            drawing.settle(tile, places, self._find(tile, places) - falls, self._limits, marks)
        elif len(places):
            drawing.settle(tile, places, self._find(tile, places), self._limits, marks)
        return marks

    def _corrected(self, tile: Tile, marks: Mask, corrections: LocalCorrections) -> tuple[Places, Floats]:
        """Return the drawn voxels, and by how much their threshold falls. Where it does, even ground is drawn too."""
        anywhere, opens = tile.array("marks anywhere", np.uint8), bool(corrections.amounts[:, DRAWING].any())
        places, descriptors = self._unscreened.candidates(
            tile, self._limits, anywhere, describe=True, undrawn_too=opens
        )
        falls, opened = corrections.at(tile.points(places), flat(tile.levels)[places], descriptors, self._space.aspect)
        drawn = (opened >= 0.5) | (np.where(falls > 0, flat(anywhere)[places], flat(marks)[places]) & DRAWN > 0)
        return places[drawn], falls[drawn]

    def _find(self, tile: Tile, places: Places) -> Floats:
        """Return the level of the threshold at some voxels, before its limits."""
        if not self._raising:
            return self._sum.at(tile, places)
        shifts, above = np.empty(len(places), np.float32), flat(tile.levels)[places] >= 0
        for rule, own in ((self._sum, ~above), (self._raising, above)):
            shifts[own] = rule.at(tile, places[own])
        return shifts


@dataclass(frozen=True)
class CrestMargins(Margins):
    """These margins add the tests of a `CrestDrawing`, for what a guided model adds to the global mask."""

    found: Floats
    lifted: Floats
    #: The scan without its noise, and how steep that may be at half a voxel from a crest.
    soft: Floats
    steepest: Floats
    on_crest: Bools

    def _ends(self, inner: Points, outer: Points) -> list[Doubles]:
        shaped = np.fmax(last_passing(self.lifted, inner, outer), _edge_of_crest(self, inner, outer))
        return [*super()._ends(inner, outer), np.minimum(last_passing(self.found, inner, outer), shaped)]


def _edge_of_crest(drawn: CrestMargins, inner: Points, outer: Points) -> Doubles:
    """Find where the slope, which changes along the edge as the curvature says, grows too steep for a crest."""
    last, step = np.subtract(drawn.soft.shape, 1), outer - inner

    def soft(offset: Points) -> Doubles:
        points = np.abs(last - np.abs(last - inner - offset)).clip(max=last)  # mirrored at the border
        return np.asarray(drawn.soft[*points.T], np.float64)

    slope, change = np.empty((2, 3, len(inner)))
    for axis, along in enumerate(np.eye(3, dtype=np.int64)):
        slope[axis] = (soft(along) - soft(-along)) / 2
        is_own = step[:, axis] != 0
        side = np.where(is_own[:, None], 0, step)
        twist = (soft(side + along) - soft(side - along) - soft(along - side) + soft(-side - along)) / 4
        change[axis] = np.where(is_own, step[:, axis] * (soft(along) + soft(-along) - 2 * soft(0 * along)), twist)
    square, mixed = (change**2).sum(axis=0), (slope * change).sum(axis=0)
    spare = drawn.steepest[*inner.T].astype(np.float64) ** 2 - (slope**2).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = ((np.sqrt(np.maximum(mixed**2 + square * spare, 0)) - mixed) / square).clip(0, 1)
    return np.where(drawn.on_crest[*inner.T], np.where(drawn.on_crest[*outer.T], np.inf, shares), np.nan)
