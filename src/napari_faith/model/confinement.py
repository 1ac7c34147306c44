"""A confinement says where the threshold may adapt. The global threshold holds everywhere else."""

import math
from dataclasses import dataclass

import numpy as np

from napari_faith.inputs.boxes import Box
from napari_faith.inputs.limits import MAX_AXIS_LENGTH
from napari_faith.inputs.settings import Settings
from napari_faith.typing import Bools, Points, Region
from napari_faith.volume.regions import are_inside, bounds, extent


@dataclass(frozen=True, eq=False)
class Confinement:
    """The union of `boxes` and of the balls of radius `reach` voxels around `centres`."""

    boxes: tuple[Box, ...]
    reach: float
    centres: Points

    @classmethod
    def of(cls, settings: Settings, seeds: Points) -> "Confinement | None":
        if settings.reach is None:
            return cls(settings.boxes, 0.0, seeds[:0]) if settings.boxes else None
        return cls(settings.boxes, settings.reach, seeds)

    @property
    def _square(self) -> int:
        """The greatest squared distance within reach. A whole number, so that no comparison is rounded."""
        return math.floor(min(self.reach, 2 * MAX_AXIS_LENGTH) ** 2 + 1e-9)

    def covers(self, region: Region) -> Bools:
        inside = np.zeros(extent(region), bool)
        for box in self.boxes:
            spans = zip(box, region, strict=True)
            inside[tuple(slice(max(a - s.start, 0), max(b - s.start, 0)) for (a, b), s in spans)] = True
        first, stop = bounds(region)
        nearest = ((np.clip(self.centres, first, stop - 1) - self.centres) ** 2).sum(axis=1)
        z, y, x = np.ogrid[region]
        for cz, cy, cx in self.centres[nearest <= self._square]:
            inside |= (x - cx) ** 2 <= self._square - (z - cz) ** 2 - (y - cy) ** 2
            if inside.all():
                break
        return inside

    def holds(self, points: Points) -> Bools:
        """Tell which of the (n, 3) `points` lie inside the confinement."""
        from scipy.spatial import KDTree

        inside = np.zeros(len(points), bool)
        for box in self.boxes:
            inside |= are_inside(points, tuple(slice(*span) for span in box))
        if len(self.centres) and len(points):
            distances, _ = KDTree(self.centres).query(points, distance_upper_bound=(self._square + 0.5) ** 0.5)
            inside |= np.isfinite(distances)
        return inside
