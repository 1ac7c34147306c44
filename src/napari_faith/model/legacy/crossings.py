"""Where, between two voxels, the tests of a `CrestDrawing` change their answer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_faith.model.crossings import Margins, last_passing
from napari_faith.typing import Bools, Doubles, Floats, Points


class Drawn(NamedTuple):
    """The margins of what a guided model adds to the global mask."""

    found: Floats
    lifted: Floats
    #: The scan without its noise, and how steep that may be at half a voxel from a crest.
    soft: Floats
    steepest: Floats
    on_crest: Bools


@dataclass(frozen=True)
class CrestMargins(Margins):
    drawn: Drawn

    def _ends(self, inner: Points, outer: Points) -> list[Doubles]:
        shaped = np.fmax(last_passing(self.drawn.lifted, inner, outer), _edge_of_crest(self.drawn, inner, outer))
        return [*super()._ends(inner, outer), np.minimum(last_passing(self.drawn.found, inner, outer), shaped)]


def _edge_of_crest(drawn: Drawn, inner: Points, outer: Points) -> Doubles:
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
