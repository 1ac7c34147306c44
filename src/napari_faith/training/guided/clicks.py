"""A click sets its voxel as asked, and teaches the rule the structure that it points at."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.catalogue import INNER
from napari_faith.features.space import without_padding
from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.inputs.points import are_among
from napari_faith.model.drawing import are_on_crests
from napari_faith.training.sampling.extractor import ContextStore, FeatureExtractor, Local
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Bools, Floats, Points
from napari_faith.volume.regions import are_inside, whole

#: So many seeds show what is wanted.
ENOUGH = 20
#: What lies so many noise levels above the darkest of its background is clear of the noise.
CLEAR = 8.0
#: Below this share of a wall's height a voxel lies on its shoulder. Below the rest of it, it holds next to nothing.
SHOULDER = 0.75
#: From this margin downwards, the network is sure that a voxel is no structure.
UNDRAWN = -3.0
#: So many clicks of one kind are no accident.
MEANT = 3

_OWN = np.s_[:, CENTRE]


class Kind(Enum):
    """The kind of structure that the user is after. Each has its own way of weighing the anchors."""

    #: Walls, fibres and cracks, which blur has dimmed. The network draws them.
    THIN = auto()
    #: A body of a material that is itself too dim for the threshold.
    SOLID = auto()
    #: The threshold is right on the whole, but noise or blur takes its surface to both sides of the true one.
    UNEVEN = auto()


class Background(NamedTuple):
    """The global mask's background, by how dark it is and how much it varies in a window, both in levels.

    A level is the noise between neighbours, so the `grain` of a soft reconstruction kernel is well above 1.
    """

    level: float
    grain: float

    @property
    def is_clear(self) -> bool:
        """Whether the threshold is clear of the background's noise."""
        return self.level <= -CLEAR


class Clicks(NamedTuple):
    """The voxels at `points` that seeds point at, and `rows` for each and its neighbours.

    Of the neighbours, `akin` are the ones that show the same structure.
    """

    points: Points
    wanted: Bools
    local: Local
    rows: Floats
    akin: Bools

    @property
    def own(self) -> Floats:
        return self.rows[_OWN]

    @property
    def wrong(self) -> Bools:
        """Whether the global threshold puts each voxel on the wrong side."""
        return np.not_equal(self.local.level >= 0, self.wanted)

    @property
    def contrast(self) -> float:
        """The usual range of levels in the clicks' windows, and at least 1."""
        return max(float(np.median(self.local.of("max") - self.local.of("min"))) if len(self.points) else 0, 1)

    def where(self, chosen: Bools | NDArray[np.intp]) -> "Clicks":
        return Clicks(
            self.points[chosen], self.wanted[chosen], self.local.where(chosen), self.rows[chosen], self.akin[chosen]
        )


def snap(sample: ScanSample, scan: FeatureExtractor, points: Points, *, barred: Points) -> Points:
    """Move each include seed that plainly missed a thin structure onto it, unless that voxel is `barred`.

    A seed that might be meant as it lies is never moved, since its voxel must end up as asked. Snapping the result
    again changes nothing.
    """
    around, places = scan.local(sample.windows, points, 1), points[:, None] + OFFSETS
    own, grey = around.where(_OWN), without_padding(sample.windows(points, (0, 0, 0)).ravel(), scan.padding)
    heights = around.level - around.of(INNER + "smooth").min(axis=1, keepdims=True)
    walls = _are_added(around) & are_inside(places, whole(sample.shape)) & (heights > CLEAR)
    tops = np.where(walls, heights, 0).max(axis=1, keepdims=True)
    # Staying in the slice keeps the marker in sight.
    choice = np.where(walls & (heights >= SHOULDER * tops), OFFSETS**2 @ (3, 1, 1), np.inf).argmin(axis=1)
    targets, height = (some[np.arange(len(points)), choice] for some in (places, heights))
    # A seed that touches the global mask asks for that mask to grow.
    moves = walls.any(axis=1) & (own.drawn < UNDRAWN) & (heights[_OWN] < (1 - SHOULDER) * height) & ~own.touches_mask
    return np.where((moves & np.isfinite(grey) & ~are_among(targets, barred))[:, None], targets, points)


def are_idle(around: Local, ground: float) -> Bools:
    """Tell which include seeds lie in the background, whose level is `ground`, with nothing drawn beside them."""
    own = around.where(_OWN)
    idle = (own.level < 0) & (own.of("smooth") < ground / 2) & (own.drawn < UNDRAWN)
    idle &= ~_are_added(around).any(axis=1) & ~own.touches_mask
    return np.asarray(idle & (idle.sum() < max(MEANT, (own.level < 0).sum() / 2)))


def kind_of(around: Local, excluded: Local, background: Background) -> Kind:
    """Tell the kind of structure by a vote of the first include seeds below the threshold, as later ones land oddly.

    A scan is noisy if its background says so, or if the user has `excluded` specks of noise from the global mask.
    """
    around, ground = around.where(np.flatnonzero(around.level[_OWN] < 0)[:ENOUGH]), background.level
    specks = (excluded.level >= 0) & (excluded.of("smooth") < 0) & (excluded.of("min") > -CLEAR * background.grain)
    if not background.is_clear or specks.sum() >= MEANT:
        return Kind.UNEVEN
    own, count, added = around.where(_OWN), len(around.level), _are_added(around)
    on_crest = (added & are_on_crests(around.of)).any(axis=1)
    if 2 * (~on_crest & (own.level - ground > SHOULDER * (own.of("max") - ground))).sum() > count:
        return Kind.SOLID
    return Kind.THIN if 3 * added.any(axis=1).sum() >= 2 * count else Kind.UNEVEN


def off_shoulders(sample: ScanSample, seeds: Points, around: Local) -> Points:
    """Replace each include seed on the shoulder of a wall by its brightest neighbour that is drawn."""
    own, drawn = around.where(_OWN), _are_added(around) & are_inside(seeds[:, None] + OFFSETS, whole(sample.shape))
    heights = np.where(drawn, around.level - own.of("min")[:, None], 0)
    moves = (own.level < 0) & (own.drawn < 0) & (own.level - own.of("min") < SHOULDER * heights.max(axis=1))
    return np.asarray(seeds + OFFSETS[heights.argmax(axis=1)] * moves[:, None])


def describe(
    sample: ScanSample, contexts: ContextStore, extractor: FeatureExtractor, points: Points, wanted: Bools
) -> Clicks:
    around, rows = extractor.local(sample.windows, points, 1), extractor.rows(sample.windows, points, 1)
    places, own = points[:, None] + OFFSETS, around.where(_OWN)
    contexts.fill_in(
        rows.reshape(-1, rows.shape[2]), places.reshape(-1, 3).clip(0, np.subtract(sample.shape, 1)), extractor
    )
    # An exclude seed below the threshold may lie on the shoulder of a true wall, so it speaks for itself alone.
    foot = own.of(INNER + "min")[:, None]
    unwanted = (own.level[:, None] >= 0) & (around.level >= 0)
    unwanted &= SHOULDER * (around.level - foot) <= own.level[:, None] - foot
    akin = np.where(wanted[:, None], _are_added(around), unwanted) & are_inside(places, whole(sample.shape))
    return Clicks(points, wanted, own, rows, akin)


def _are_added(voxels: Local) -> Bools:
    """Tell which voxels are added to the global mask, provided that the rule finds them."""
    return (voxels.drawn >= 0) & (voxels.level < 0)
