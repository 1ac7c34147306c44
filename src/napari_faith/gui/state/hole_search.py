"""A walk through one material's likely holes, which outlasts the clicks that mend them."""

from typing import TYPE_CHECKING

import numpy as np

from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import as_points, as_tuples
from napari_faith.typing import Bools, Points, Region, Sliceable
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import are_inside, corner, extent, grow, split, within

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.run.in_memory import CleanUpEffect

_TILE = (64, 256, 256)


class HoleSearch:
    """A tour of one material's likely holes, which outlasts the clicks that close them.

    A search takes seconds, so its list is used up before the next, less the holes that have closed meanwhile.
    """

    def __init__(self, scan: Sliceable) -> None:
        self.visited: list[Point] = []
        self._scan = scan
        self._left: list[Point] = []
        self._made_for: object = None

    @giving_way()
    def next(
        self, model: "ModelCore", effect: "CleanUpEffect | None", box: Region, excluded: Points, ticket: Ticket
    ) -> Point | None:
        """Return the next hole in `box` that lies away from the `excluded` voxels and the `visited` ones."""
        from napari_faith.run.objects import lies_on_mask
        from napari_faith.training.holes import APART

        settled = np.concatenate([excluded, as_points(self.visited)])

        def is_open(voxel: Point) -> bool:
            ticket.check()
            if not are_inside(as_points([voxel]), box).all() or (np.abs(settled - voxel).max(axis=1) < APART).any():
                return False
            return not lies_on_mask(model, self._scan, voxel)

        made_for = model.threshold, model.settings.dark, effect and effect.steps
        if made_for == self._made_for:
            while self._left:
                if is_open(self._left[0]):
                    return self._left[0]
                del self._left[0]
        self._left, self._made_for = self._search(model, effect, box, ticket), made_for
        return next(filter(is_open, self._left), None)

    def _search(self, model: "ModelCore", effect: "CleanUpEffect | None", box: Region, ticket: Ticket) -> list[Point]:
        from napari_faith.features.space import without_padding
        from napari_faith.training.holes import likely_holes

        around = grow(box, model.halo, self._scan.shape)
        block = read(self._scan, around)
        mask: Bools = np.empty(extent(box), np.bool_)
        for tile in split(box, _TILE):
            ticket.check()
            part = model.mask_of(block, within(tile, around), origin=corner(around))
            mask[within(tile, box)] = effect.applied(part, tile) if effect else part
        grey = without_padding(block[within(box, around)], model.padding)
        return list(as_tuples(likely_holes(grey, mask, dark=model.settings.dark) + corner(box)))
