"""The guided method: from clicks and anchors to the weights, limits, drawing and mends of a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_faith.features.relief import HIGH, LOOKS, LOW, SOFT
from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.inputs.settings import Settings
from napari_faith.model import mends
from napari_faith.model.drawing import Drawing
from napari_faith.solver.hinge import scores
from napari_faith.training.guided import finding
from napari_faith.training.guided.clicks import Clicks
from napari_faith.training.guided.finding import Examples, LinearFit
from napari_faith.training.sampling.anchors import Anchors
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.typing import Doubles, Floats, Points

#: The threshold goes past the farthest seed by this share of the seeds' contrast, and at least by so many noise levels.
BEYOND, LEAST_BEYOND = 0.25, 3.0
#: The share of a seed's weight that goes to the neighbours on its structure.
NEIGHBOURS = 0.75
#: A mend puts its seed a whole margin on its side, less this share of its amount, so that twins cannot fight forever.
GIVE = 0.05
#: Looks that differ by this share of the seeds' contrast are 60 % alike.
TOLERANCE = 0.7
#: The global mask spreads into lifted voxels that fall short of being found by no more than so many margins.
LEEWAY = 1.5
#: Full generosity widens the crest by this share, and lowers the surface and the limit by this share of the contrast.
GENEROUS = 0.3
#: Nothing is drawn where the ground spans less than this share of what it does at the evenest hundredth of all that
#: the rule adds.
EVEN = 0.75


class GuidedFit(NamedTuple):
    """`lowering` is the rule below the global threshold and `raising` that above it, where seeds ask for one.

    `limits` are levels. `mends` are the arguments of `Mends` after its scan.
    """

    lowering: LinearFit | None
    raising: LinearFit | None
    limits: tuple[float, float]
    drawing: Drawing
    mends: tuple[float, Points, Floats, Floats]


def fit(
    clicks: Clicks, anchors: Anchors, drawing: Drawing, extractor: FeatureExtractor, settings: Settings
) -> GuidedFit:
    """Includes and excludes that the global threshold gets wrong each get a rule, so that neither undoes the other."""
    clicks, names, aspect = clicks.where(clicks.sound), extractor.names, extractor.space.aspect
    missed, taken = (clicks.where(clicks.wrong & (clicks.wanted == kind)) for kind in (True, False))
    lowering = raising = None
    low = high = 0.0
    contrast = _contrast(missed if len(missed.points) else taken, drawing)
    removed = np.zeros(len(anchors.points), bool)
    if len(taken.points):
        own = _contrast(taken, Drawing(drawing.blur))
        high = float(taken.level.max()) + max(BEYOND * own, LEAST_BEYOND)
        movable = (anchors.level >= 0) & (anchors.level < high)
        held = Examples(anchors.rows[movable], anchors.weight[movable])
        kept = clicks.where(clicks.wanted & ~clicks.wrong)
        crossing = _with_neighbours(taken._replace(akin=taken.akin & (taken.rows[..., 0] >= 0)))
        raising = finding.fit(crossing, _plainly(kept), held, names, settings, contrast=own, lowers=False)
        removed = movable & (_above(anchors.rows, raising) < 0)
    if len(missed.points):
        low = float(missed.level.min()) - max(BEYOND * contrast, LEAST_BEYOND)
        if drawing.is_solid:  # its surface is darker than any seed
            low = min(low, drawing.middle - BEYOND * contrast)
        # Whether the rim of the global mask belongs to it is for the drawing to say.
        movable = (anchors.level >= low) & (anchors.peak < 0) | removed
        crossing = _with_neighbours(clicks.where(clicks.wanted & (clicks.wrong | ~missed.teaches.any())))
        held = Examples(anchors.rows[movable], anchors.weight[movable])
        staying = _with_neighbours(clicks.where(~clicks.wanted))
        lowering = finding.fit(crossing, staying, held, names, settings, contrast=contrast, lowers=True)

    if lowering:
        least_range = _least_range(anchors.where(anchors.level >= low), lowering, drawing)
        drawing = replace(drawing, leeway=LEEWAY * lowering.margin, least_range=least_range)
    mended = _mends(
        clicks.where((clicks.level >= low) & (clicks.level < high)), lowering, raising, aspect, contrast, drawing
    )
    slack = GENEROUS * settings.generosity * contrast * (low < 0)
    least_range = max(drawing.least_range - EVEN * max(slack, 0), 0.0)
    drawing = replace(drawing, crest=1 + GENEROUS * settings.generosity, slack=slack, least_range=least_range)
    return GuidedFit(lowering, raising, (low - max(slack, 0), high), drawing, mended)


def _contrast(clicks: Clicks, drawing: Drawing) -> float:
    """How far what was clicked stands above its background."""
    if not len(clicks.points):
        return 1.0
    if drawing.is_solid:
        return max(2 * (drawing.middle - drawing.background), 1.0)
    own, nearby = np.median(clicks.relief[:, [SOFT, HIGH]] - clicks.relief[:, [LOW]], axis=0).tolist()
    return float(max(own, nearby / 2, 1.0))


def _least_range(anchors: Anchors, rule: LinearFit, drawing: Drawing) -> float:
    """Most of a scan is even, and to skip that saves most of the time."""
    added = anchors.where((anchors.level < 0) & (_above(anchors.rows, rule) >= 0) & drawing.draws(anchors.relief))
    # The rim of the global mask is most of what is added, and must not outvote the walls.
    kinds = [added.where(is_kind) for is_kind in (added.peak < 0, added.peak >= 0) if is_kind.any()]
    ranges = [np.quantile(some.peak - some.trough, 0.01, weights=some.weight, method="inverted_cdf") for some in kinds]
    return EVEN * float(min(ranges, default=0))


def _plainly(clicks: Clicks) -> Examples:
    rows = clicks.rows[clicks.teaches | ~clicks.teaches.any(), CENTRE]
    return Examples(rows, np.ones(len(rows)))


def _with_neighbours(clicks: Clicks) -> Examples:
    """A wall looks different from each of its voxels, as it passes nearer to or farther from their centres."""
    clicks = clicks.where(clicks.teaches | ~clicks.teaches.any())
    weights = NEIGHBOURS * clicks.akin / np.maximum(clicks.akin.sum(axis=1, keepdims=True), 1)
    weights[:, CENTRE] = 1 - weights.sum(axis=1)
    return Examples(clicks.rows[weights > 0], weights[weights > 0])


def _above(rows: Floats, rule: LinearFit) -> Doubles:
    """How far voxels lie above their local threshold, in levels."""
    return scores(rows, np.r_[1, -rule.weights])


def _mends(
    clicks: Clicks,
    lowering: LinearFit | None,
    raising: LinearFit | None,
    aspect: Sequence[float],
    contrast: float,
    drawing: Drawing,
) -> tuple[float, Points, Floats, Floats]:
    clicks, tolerance = clicks.where(np.lexsort(clicks.points.T[::-1])), TOLERANCE * contrast
    places, looks = np.divide(clicks.points * np.array(aspect), mends.REACH, dtype=float), clicks.relief[:, :LOOKS]
    amounts = np.zeros((len(places), 3), np.float32)
    for column, rule, own in ((mends.BELOW, lowering, clicks.level < 0), (mends.ABOVE, raising, clicks.level >= 0)):
        if rule:
            signs = np.where(clicks.wanted[own], 1.0, -1.0)
            needs = 1 - signs * _above(clicks.own[own], rule) / rule.margin
            least = mends.least_amounts(places[own], looks[own] / np.float32(tolerance), signs, needs, GIVE)
            amounts[own, column] = signs * least * rule.margin
    # Any mend at all has the even ground around it drawn.
    is_even = np.ptp(clicks.rows[:, : len(OFFSETS), 0], axis=1) < drawing.least_range
    amounts[is_even & clicks.wanted & clicks.wrong & (amounts[:, mends.BELOW] == 0), mends.BELOW] = 1e-3
    amounts[:, mends.OPENS] = clicks.wanted & clicks.wrong & ~clicks.drawn
    acts = amounts.any(axis=1)
    return tolerance, clicks.points[acts], looks[acts], amounts[acts]
