"""From clicks and anchors to the rules, limits, drawing and mends of a guided model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_faith.features.catalogue import INNER
from napari_faith.inputs.settings import Settings
from napari_faith.model import mends
from napari_faith.model.drawing import LEANING, Drawing
from napari_faith.training.guided import rules
from napari_faith.training.guided.clicks import ENOUGH, Clicks, Kind
from napari_faith.training.guided.rules import LinearFit
from napari_faith.training.sampling.anchors import Anchors
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.typing import Bools, Doubles, Floats, Points

#: The threshold goes past the farthest seed by this share of the seeds' contrast, since their like may be fainter.
BEYOND = 0.25
#: For thin structure, grey values count as spread over at least this share of the threshold's height.
SPREAD = 0.5
#: The drawing is widened until it misses no more than this share of the first seeds, by `LEANING` at most.
UNDRAWN_SEEDS = 0.1
#: A mend puts its seed this far on its side, less a share of its amount, so that twins cannot fight for ever.
MARGIN, GIVE = 0.5, 0.2
#: Looks that differ by this share of the range of the seeds' windows are 60 % alike.
TOLERANCE = 0.35
#: The network is not asked about voxels that are flatter than all but this share of what the model adds. At the rim of
#: the global mask, where a voxel less opens no hole, it is ten times as much.
SPARED = 0.003


class GuidedFit(NamedTuple):
    """`lowering` is the rule below the global threshold and `raising` that above it. They may be one.

    `limits` are levels. `mends` are the arguments of `Mends` after its scan.
    """

    lowering: LinearFit | None
    raising: LinearFit | None
    limits: tuple[float, float]
    drawing: Drawing
    mends: tuple[float, Points, Floats, Floats]


def ground_of(anchors: Anchors, otherwise: float) -> float:
    """The level of the background: the darkest that is usual near the global mask's surface."""
    surface = anchors.where((anchors.level >= 0) & (anchors.local.of(INNER + "min") < 0))
    return _quantile(surface.local.of("min"), surface.weight, 0.5) if len(surface.points) else otherwise


def fit(
    clicks: Clicks, anchors: Anchors, extractor: FeatureExtractor, settings: Settings, ground: float, kind: Kind
) -> GuidedFit:
    missed, taken = (clicks.where(clicks.wrong & (clicks.wanted == wanted)) for wanted in (True, False))
    low = float(missed.local.level.min()) - _beyond(missed) if len(missed.points) else 0.0
    high = float(taken.local.level.max()) + _beyond(taken) if len(taken.points) else 0.0
    if low and kind != Kind.THIN:  # the surface is darker than any seed
        low = min(low, (1 - BEYOND) * ground, (low + ground) / 2)
    slack = _slack(missed) if kind == Kind.THIN else np.inf
    lowering: LinearFit | None
    if kind == Kind.UNEVEN:
        lowering = raising = rules.for_both_sides(clicks, anchors, extractor.names, settings) if low < high else None
    else:
        clicks, anchors = (
            clicks._replace(local=clicks.local.with_slack(slack)),
            anchors._replace(local=anchors.local.with_slack(slack)),
        )
        # Where all walls are alike, a rule on their own scale would tell the seeds from their twins by trifles.
        height = float(np.median(missed.local.level)) - ground if low else 0
        spread = max(-SPREAD * ground if kind == Kind.THIN else BEYOND * height, 1)
        lowering, raising = _for_each_side(clicks, anchors, (low, high), extractor.names, settings, spread)
    drawing = Drawing()
    if lowering and kind == Kind.THIN:
        drawing = _sparing(extractor.drawing, anchors.where(anchors.level >= low), lowering, missed)
        drawing = replace(drawing, slack=slack + settings.generosity)
    movable = clicks.where((clicks.local.level >= low) & (clicks.local.level < high))
    mended = _mends(movable, lowering, raising, drawing, extractor.space.aspect)
    if low:
        low -= max(settings.generosity, 0) * _beyond(missed)
    return GuidedFit(lowering, raising, (low, high), drawing, mended)


def _slack(missed: Clicks) -> float:
    """What the log odds lack for the first seeds to be drawn. So the user has a say in how thick walls are."""
    first = missed.local.drawn[:ENOUGH]
    return float(np.clip(-np.quantile(first, UNDRAWN_SEEDS), 0, LEANING)) if len(first) else 0.0


def _beyond(clicks: Clicks) -> float:
    contrast = np.median(clicks.local.of(INNER + "smooth") - clicks.local.of("min"))
    return max(BEYOND * float(contrast), rules.CERTAIN)


def _for_each_side(
    clicks: Clicks,
    anchors: Anchors,
    limits: tuple[float, float],
    names: Sequence[str],
    settings: Settings,
    spread: float,
) -> tuple[LinearFit | None, LinearFit | None]:
    """Each side of the global threshold gets its own rule, so that excluding a holder takes back no wall."""
    (low, high), above = limits, anchors.level >= 0
    lowering = raising = None
    removed = np.zeros_like(above)
    if high:
        taken, kept = (clicks.where((clicks.local.level >= 0) & (clicks.wanted == kind)) for kind in (False, True))
        movable = above & (anchors.level < high)
        raising = rules.for_one_side(
            taken,
            kept,
            anchors.where(movable),
            anchors.where(removed),
            names,
            settings,
            max(BEYOND * taken.contrast, 1),
        )
        removed = movable & (raising.score(anchors.rows) < 0)
    if low:
        # Whether the rim of the global mask belongs to it is for the drawing to say.
        held = anchors.where((anchors.level >= low) & ~anchors.local.touches_mask | removed)
        walls = anchors.where(above & ~removed & (anchors.smoothed[:, 0] < 0))
        missed, unwanted = clicks.where(clicks.wanted & clicks.wrong), clicks.where(~clicks.wanted)
        lowering = rules.for_one_side(missed, unwanted, held, walls, names, settings, spread)
    return lowering, raising


def _sparing(drawing: Drawing, anchors: Anchors, rule: LinearFit, missed: Clicks) -> Drawing:
    """Most of a scan is flat, and to skip that saves most of the time."""
    added = anchors.where((anchors.level < 0) & (anchors.local.drawn >= 0) & (rule.score(anchors.rows) >= 0))
    clicked, least = missed.local.where(missed.local.drawn >= 0), []
    for touches, name in product((False, True), (INNER + "min", INNER + "mean")):
        some, seeds = added.where(added.local.touches_mask == touches), clicked.where(clicked.touches_mask == touches)
        bounds = (
            [_quantile(some.level - some.local.of(name), some.weight, SPARED * (10 if touches else 1))]
            if len(some.points)
            else []
        )
        bound = min([*bounds, *(seeds.level - seeds.of(name)).tolist()], default=0.0)
        least.append(max(bound - BEYOND * abs(bound), -rules.CERTAIN))  # without blur, a dip would only be deeper
    return replace(drawing, screen=tuple(least))


def _quantile(values: Floats, weights: Doubles, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _mends(
    clicks: Clicks, lowering: LinearFit | None, raising: LinearFit | None, drawing: Drawing, aspect: Sequence[float]
) -> tuple[float, Points, Floats, Floats]:
    clicks = clicks.where(np.lexsort(clicks.points.T[::-1]))
    local, amounts = clicks.local, np.zeros((len(clicks.points), 3), np.float32)
    tolerance = TOLERANCE * clicks.contrast
    places, signs = np.divide(aspect, mends.REACH) * clicks.points.astype(float), np.where(clicks.wanted, 1.0, -1.0)

    def least(scores: Doubles, own: slice | Bools) -> Doubles:
        looks, needs = local.looks[own] / np.float32(tolerance), (MARGIN - signs * scores)[own]
        return signs[own] * mends.least_amounts(places[own], looks, signs[own], needs, GIVE)

    below, scores = local.level < 0, np.zeros(len(amounts))
    for rule, own in ((lowering, below), (raising, ~below)):
        scores[own] = rule.score(clicks.own[own]) if rule else 0
    amounts[:, [mends.BELOW, mends.ABOVE]] = np.outer(
        least(scores, slice(None)), [rule.margin if rule else 0 for rule in (lowering, raising)]
    )
    if drawing.network:
        amounts[below & clicks.wanted, mends.DRAWING] = least(local.drawn.astype(float), below & clicks.wanted)
    acts = amounts.any(axis=1)
    return tolerance, clicks.points[acts], local.looks[acts], amounts[acts]
