"""The mask of one region by a guided model of version 2: find, mend, draw and seal."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from napari_faith.features import CustomFeature
from napari_faith.features.evaluation import WeightedSum
from napari_faith.features.space import FeatureSpace, without_padding
from napari_faith.features.tiles import EVERY_LEVEL, Places, Tile, Workspace, flat
from napari_faith.model import sealing
from napari_faith.model.confinement import Confinement
from napari_faith.model.crossings import Margins
from napari_faith.model.guided_rule import DRAFT_MARGIN, GuidedSteps
from napari_faith.model.legacy.crossings import CrestMargins, Drawn
from napari_faith.model.legacy.drawing import DRAWN, CrestDrawing
from napari_faith.model.legacy.relief import CHANNELS, OFF_CREST, SOFT, every_vector
from napari_faith.model.mends import DRAWING, Mends
from napari_faith.model.rule import Rule
from napari_faith.typing import Floats, Mask, Region, Sliceable, Voxels
from napari_faith.volume.regions import extent, grow, shifted, widest, within


class CrestRule(Rule):
    def __init__(
        self,
        space: FeatureSpace,
        weights: Mapping[str, float],
        custom: Mapping[str, CustomFeature],
        limits: tuple[float, float],
        confinement: Confinement | None,
        drawing: CrestDrawing,
        steps: GuidedSteps,
        *,
        is_draft: bool = False,
    ) -> None:
        super().__init__(space, weights, custom, limits, confinement, zero_border=False)
        self._steps, self._drawing, self._unscreened = steps, drawing, replace(drawing, least_range=0.0)
        self._adapts = bool(self._limits[0] < self._limits[1])
        self._raising = WeightedSum(space, steps.raising, custom) if steps.raising else None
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
                channels = drawing.relief.over(tile, np.full(tile.shape[:2], every_vector(tile)))
                np.copyto(relief[:, *within(part, wanted)], channels, where=adapts)
        on_crest = relief[OFF_CREST] <= drawing.crest
        drawn = Drawn(levels - shifts, drawing.lift(relief), relief[SOFT], drawing.steepest(relief), on_crest)
        return CrestMargins(mask, ((levels - shifts.clip(min=0),),), drawn)

    def _mask(self, block: Voxels, region: Region, origin: Sequence[int]) -> Mask:
        block, wide = without_padding(block, self._steps.padding), grow(region, self._sealed, block.shape)
        marked, workspace, doubtful = sealing.Marks(extent(wide)), Workspace(), False
        marks = marked.of_voxels
        for part, adapts in self._tiles(wide, origin):
            out = marks[within(part, wide)]
            certain = self.global_mask(block[part]) if adapts is False else self._verdict(block[part])
            if certain is not None:
                out[:] = certain
                continue
            out[:], doubtful = self._marks(block, part, origin, workspace), True
            if adapts is not True:
                np.copyto(out, self.global_mask(block[part]), where=~adapts)
        if (self._steps.obey(marks, shifted(wide, origin)) or doubtful) and any(self._sealed):
            marked.drop_specks()
            self._drawing.grow(marked.bordered)
            marked.plug_pinholes()
        return marks[within(region, wide)] & np.uint8(sealing.INSIDE)

    def _shifts(self, block: Voxels, part: Region, origin: Sequence[int], workspace: Workspace) -> Floats:
        around = grow(part, self.halo, block.shape)
        grey = without_padding(block[around], self._steps.padding)
        tile = self._space.staged(grey, within(part, around), self._tile_halo, workspace)
        shifts = self._sum.over(tile, EVERY_LEVEL).copy()
        if self._raising:
            np.copyto(shifts, self._raising.over(tile, EVERY_LEVEL), where=tile.levels >= 0)
        if mends := self._mends_near(shifted(part, origin)):
            marks = tile.array("marks", np.uint8)
            places, looks = self._drawing.candidates(tile, self._limits, marks, with_looks=True, undrawn_too=True)
            points = tile.points(places)
            shifts[tuple(points.T)] -= mends.at(points, flat(tile.levels)[places], looks, self._space.aspect)[0]
        return shifts

    def _marks(self, block: Voxels, part: Region, origin: Sequence[int], workspace: Workspace) -> Mask:
        tile, drawing = self._space.staged(block, part, self._tile_halo, workspace), self._drawing
        marks, mends = tile.array("marks", np.uint8), self._mends_near(shifted(part, origin))
        places, _ = drawing.candidates(tile, self._limits, marks)
        if mends:
            places, falls = self._mended(tile, marks, mends)
            drawing.settle(tile, places, self._find(tile, places) - falls, self._limits, marks)
        elif len(places):
            drawing.settle(tile, places, self._find(tile, places), self._limits, marks)
        if block.dtype.kind == "f":
            marks[np.isnan(block[part])] = 0
        return marks

    def _mended(self, tile: Tile, marks: Mask, mends: Mends) -> tuple[Places, Floats]:
        """The voxels that are drawn, and by how much their threshold falls. Where it does, even ground is drawn too."""
        anywhere, opens = tile.array("marks anywhere", np.uint8), bool(mends.amounts[:, DRAWING].any())
        places, looks = self._unscreened.candidates(tile, self._limits, anywhere, with_looks=True, undrawn_too=opens)
        falls, opened = mends.at(tile.points(places), flat(tile.levels)[places], looks, self._space.aspect)
        drawn = (opened >= 0.5) | (np.where(falls > 0, flat(anywhere)[places], flat(marks)[places]) & DRAWN > 0)
        return places[drawn], falls[drawn]

    def _find(self, tile: Tile, places: Places) -> Floats:
        """The level of the threshold at some voxels, before its limits."""
        if not self._raising:
            return self._sum.at(tile, places)
        shifts, above = np.empty(len(places), np.float32), flat(tile.levels)[places] >= 0
        for rule, own in ((self._sum, ~above), (self._raising, above)):
            shifts[own] = rule.at(tile, places[own])
        return shifts

    def _mends_near(self, place: Region) -> Mends | None:
        return self._steps.mends and self._steps.mends.near(place, self._space.aspect)
