"""Fitting turns clicks and anchors into the rules, limits, drawing and local corrections of a guided model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_faith.features.catalogue import INNER
from napari_faith.inputs.settings import Settings
from napari_faith.model import corrections
from napari_faith.model.drawing import LEANING, Drawing, are_on_walls
from napari_faith.training.guided import rules
from napari_faith.training.guided.clicks import ENOUGH, Background, Clicks, Kind
from napari_faith.training.guided.rules import LinearFit
from napari_faith.training.sampling.anchors import Anchors
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.typing import Bools, Doubles, Floats, Points

#: The threshold goes past the farthest seed by this share of the seeds' contrast, since their like may be fainter.
BEYOND = 0.2
#: For thin structure, grey values count as spread over at least this share of the threshold's height.
SPREAD = 0.5
#: Walls are widened until no more than this share of the first seeds is undrawn, by `LEANING` at most.
UNDRAWN_SEEDS = 0.1
#: A correction aims this many margins past an include seed, and just at an exclude seed, lest it open a wall. It falls
#: short by this share of its amount, so that seeds which contradict each other cannot fight for ever.
MARGIN = 0.3
#: Descriptors that differ by this share of the range of the seeds' windows are 60 % alike.
TOLERANCE = 0.5
#: The network is not asked about voxels that are flatter than all but this share of what the model adds.
SPARED = 0.01


class GuidedFit(NamedTuple):
    """A fit has a `lowering` rule below the global threshold and a `raising` one above it. They may be one.

    `limits` are levels. `corrections` are the arguments of `LocalCorrections` after its scan.
    """

    lowering: LinearFit | None
    raising: LinearFit | None
    limits: tuple[float, float]
    drawing: Drawing
    corrections: tuple[float, Points, Floats, Floats]


def background_of(anchors: Anchors, otherwise: float) -> Background:
    """Measure the background at the darkest level usual near the global mask's surface, if any, or `otherwise`."""
    surface = anchors.where((anchors.level >= 0) & (anchors.local.of(INNER + "min") < 0))
    level = _quantile(surface.local.of("min"), surface.weight, 1 / 2) if len(surface.points) else otherwise
    near = anchors.where((anchors.level < 0) & (anchors.level > level))
    return Background(level, max(_quantile(near.local.of("std"), near.weight, 1 / 4) if len(near.points) else 0, 1))


def fit(
    clicks: Clicks, anchors: Anchors, extractor: FeatureExtractor, settings: Settings, ground: float, kind: Kind
) -> GuidedFit:
    missed, taken = (clicks.where(clicks.wrong & (clicks.wanted == wanted)) for wanted in (True, False))
    low = float(missed.local.level.min()) - _beyond(missed) if len(missed.points) else 0.0
    high = float(taken.local.level.max()) + _beyond(taken) if len(taken.points) else 0.0
    if low and kind != Kind.THIN:  # the surface is darker than any seed
        low = min(low, (1 - BEYOND) * ground, (low + ground) / 2)
    drawing = _widened(extractor.drawing, missed) if kind == Kind.THIN else Drawing()
    lowering: LinearFit | None
    if kind == Kind.UNEVEN:
        lowering = raising = rules.for_both_sides(clicks, anchors, extractor.names, settings) if low < high else None
    else:
        clicks = clicks._replace(local=clicks.local.drawn_by(drawing))
        anchors = anchors._replace(local=anchors.local.drawn_by(drawing))
        lowering, raising = _for_each_side(clicks, anchors, (low, high), extractor.names, settings, ground, kind)
    if lowering and drawing.network:
        drawing = _screened(drawing, anchors.where(anchors.level >= low), lowering, missed)
        drawing = replace(drawing, least_odds=tuple(least - settings.generosity for least in drawing.least_odds))
    else:
        drawing = Drawing()
    movable = clicks.where((clicks.local.level >= low) & (clicks.local.level < high))
    corrected = _corrections(movable, lowering, raising, drawing, extractor.space.aspect)
    if low:
        low -= max(settings.generosity, 0) * _beyond(missed)
    return GuidedFit(lowering, raising, (low, high), drawing, corrected)


def _widened(drawing: Drawing, missed: Clicks) -> Drawing:
    """Lower the odds for walls until the first seeds are drawn. So the user has a say in how whole walls are."""
    first, (on_walls, on_rim) = missed.local.drawn[:ENOUGH], drawing.least_odds
    lacking = float(np.clip(-np.quantile(first, UNDRAWN_SEEDS), 0, LEANING)) if len(first) else 0.0
    return replace(drawing, least_odds=(on_walls - lacking, on_rim))


def _beyond(clicks: Clicks) -> float:
    contrast = np.median(clicks.local.of(INNER + "smooth") - clicks.local.of("min"))
    return max(BEYOND * float(contrast), rules.CERTAIN)


def _for_each_side(
    clicks: Clicks,
    anchors: Anchors,
    limits: tuple[float, float],
    names: Sequence[str],
    settings: Settings,
    ground: float,
    kind: Kind,
) -> tuple[LinearFit | None, LinearFit | None]:
    """Fit a rule to each side of the global threshold, so that excluding a holder takes back no wall."""
    (low, high), removed = limits, np.zeros(len(anchors.points), bool)
    lowering = raising = None
    if high:
        taken, kept = (clicks.where((clicks.local.level >= 0) & (clicks.wanted == side)) for side in (False, True))
        movable, spread = (anchors.level >= 0) & (anchors.level < high), max(BEYOND * taken.contrast, 1)
        raising = rules.for_one_side(
            taken, kept, anchors.where(movable), anchors.where(removed), names, settings, spread
        )
        removed = movable & (raising.score(anchors.rows) < 0)
    if low:
        missed, unwanted = clicks.where(clicks.wanted & clicks.wrong), clicks.where(~clicks.wanted)
        # Where all walls are alike, a rule on their own scale would tell the seeds from their twins by trifles.
        height = float(np.median(missed.local.level)) - ground
        spread = max(-SPREAD * ground if kind == Kind.THIN else BEYOND * height, 1)
        held, junctions = _held_and_wanted(anchors, low, removed, kind)
        lowering = rules.for_one_side(missed, unwanted, held, junctions, names, settings, spread)
    return lowering, raising


def _held_and_wanted(anchors: Anchors, low: float, removed: Bools, kind: Kind) -> tuple[Anchors, Anchors]:
    """Return the anchors that the rule below the global threshold is to leave out, and the junctions to take in.

    Few seeds lie where their structure meets the global mask, and the rule would learn to stop short of that.
    """
    local, movable = anchors.local, (anchors.level < 0) & (anchors.level >= low)
    held = movable & ~local.touches_mask
    if kind == Kind.SOLID:  # which reaches the threshold in specks
        return anchors.where(held | removed), anchors.where((anchors.level >= 0) & ~removed & (local.of("smooth") < 0))
    joining = movable & (local.drawn >= 0) & (local.of("max") >= 0)
    return anchors.where(held & ~joining | removed), anchors.where(joining & local.touches_mask)


def _screened(drawing: Drawing, anchors: Anchors, rule: LinearFit, missed: Clicks) -> Drawing:
    """Set the drawing's screen. Most of a scan is flat, and to skip that saves most of the time."""
    added = anchors.where((anchors.level < 0) & (anchors.local.drawn >= 0) & (rule.score(anchors.rows) >= 0))
    clicked, least = missed.local.where(missed.local.drawn >= 0), []
    for touches, name in product((False, True), (INNER + "min", INNER + "mean")):
        some, seeds = added.where(added.local.touches_mask == touches), clicked.where(clicked.touches_mask == touches)
        bounds = [_quantile(some.level - some.local.of(name), some.weight, SPARED)] if len(some.points) else []
        bound = min([*bounds, *(seeds.level - seeds.of(name)).tolist()], default=0.0)
        least.append(max(bound - BEYOND * abs(bound), -rules.CERTAIN))  # without blur, a dip would only be deeper
    return replace(drawing, screen=tuple(least))


def _quantile(values: Floats, weights: Doubles, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _corrections(
    clicks: Clicks, lowering: LinearFit | None, raising: LinearFit | None, drawing: Drawing, aspect: Sequence[float]
) -> tuple[float, Points, Floats, Floats]:
    clicks = clicks.where(np.lexsort(clicks.points.T[::-1]))
    local, amounts = clicks.local, np.zeros((len(clicks.points), 3), np.float32)
    tolerance = TOLERANCE * clicks.contrast
    places = np.divide(aspect, corrections.REACH) * clicks.points.astype(float)
    signs = np.where(clicks.wanted, 1.0, -1.0)

    def least(scores: Doubles, own: slice | Bools) -> Doubles:
        descriptors = local.descriptors[own] / np.float32(tolerance)
        needs = (MARGIN * clicks.wanted - signs * scores)[own]
        return signs[own] * corrections.least_amounts(places[own], descriptors, signs[own], needs, MARGIN)

    below, scores = local.level < 0, np.zeros(len(amounts))
    for rule, own in ((lowering, below), (raising, ~below)):
        scores[own] = rule.score(clicks.own[own]) if rule else 0
    amounts[:, [corrections.BELOW, corrections.ABOVE]] = np.outer(
        least(scores, slice(None)), [rule.margin if rule else 0 for rule in (lowering, raising)]
    )
    if drawing.network:
        own = below & clicks.wanted & are_on_walls(local.of)
        amounts[own, corrections.DRAWING] = least(local.drawn.astype(float), own)
    acts = amounts.any(axis=1)
    return tolerance, clicks.points[acts], local.descriptors[acts], amounts[acts]
