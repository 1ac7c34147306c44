"""From one material's seeds and settings to its model, as a job for a background thread."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.overview import ScanOverview
from napari_faith.gui.state.scan import Point
from napari_faith.gui.state.seed_history import Seeds
from napari_faith.inputs.settings import Settings

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


class Fit(NamedTuple):
    """`moves` are those of the include seeds, in the order in which they were made."""

    model: "ModelCore"
    moves: tuple[dict[Point, Point], ...]


@dataclass(frozen=True)
class TrainingRequest:
    overview: ScanOverview
    seeds: Seeds
    settings: Settings
    #: The include seeds that a stroke has just laid, each with the axis of the scan across which it was sliced.
    stroked: Mapping[Point, int]

    @giving_way()
    def __call__(self, _: Ticket) -> Fit:
        scan, steadied = self.overview.scan, self._steadied() if self.settings.snap else {}
        seeds = self.seeds.moved(steadied) if steadied else self.seeds
        model = self.overview.trainer.fit(scan.voxels(seeds.include), scan.voxels(seeds.exclude), self.settings)
        snapped = dict(zip(map(scan.point, model.snapped), map(scan.point, model.snapped_to), strict=True))
        return Fit(model, (steadied, snapped))

    def _steadied(self) -> dict[Point, Point]:
        """A hand that follows a wall strays by a voxel, and seeds beside the wall would teach the wrong thing."""
        scan, moves = self.overview.scan, {}
        for point in set(self.stroked).intersection(self.seeds.include):
            (voxel,) = scan.voxels([point])
            best = self.overview.trainer.brightest_beside(voxel, self.stroked[point], dark=self.settings.dark)
            if scan.point(best) not in (point, *self.seeds.exclude):
                moves[point] = scan.point(best)
        return moves
