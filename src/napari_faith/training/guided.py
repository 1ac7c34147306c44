"""The guided fit: honour the seeds, and move the threshold for as few other voxels as that allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.settings import Settings
from napari_faith.solver.hinge import scores
from napari_faith.training.anchors import Sample
from napari_faith.training.clicks import Clicks
from napari_faith.training.columns import Columns, Vector
from napari_faith.training.terms import Problem, Terms

#: Exclude seeds up to this level are specks of noise. Higher ones may well be thin, bright structure.
_SPECK = 10
#: The threshold may always fall this many noise levels below the faintest seed.
_BELOW = 3
#: The share by which the objective may grow to save a kernel pass, and to honour more seeds.
_PASS_WORTH, _SEEDS_WORTH = 0.1, 0.1
#: Seeds of at least this aim are pressed for, each time by this factor.
_SURE, _INSISTENCE = 0.1, 3


class Fit(NamedTuple):
    """In the units of `Space.level`: the features' weights, the margin τ, and the limits of the threshold."""

    weights: Vector
    margin: float
    limits: tuple[float, float]


def fit(clicks: Clicks, anchors: Sample, names: Sequence[str], settings: Settings) -> Fit:
    clicks = clicks.where(clicks.usable)
    if not clicks.wrong.any():
        return Fit(np.zeros(len(names)), 1.0, (0.0, 0.0))
    low, high = _limits(clicks)
    anchors = anchors.where(anchors.level >= low)
    lowers = low < 0
    leading = clicks.where(clicks.wrong & (clicks.wanted == lowers))
    contrast = float(np.median(np.ptp(leading.around[..., 0], axis=1)))
    columns = Columns(
        names,
        leading.meant,
        anchors.rows[(anchors.level < 0) == lowers][::5],
        contrast=contrast,
        thin_is_wanted=lowers and high < _SPECK and settings.features is None,
    )
    terms = Terms(clicks, anchors, columns, high, settings)
    draft = terms.problem(None).solve(None)
    problem = terms.problem(draft)
    w = problem.solve(draft)
    if settings.features is None:
        problem, w = _without_idle_passes(problem, w, columns.box_passes)
    weights, margin = columns.threshold(_insisting(problem, w, clicks.aim > _SURE))
    # Generosity also reaches for structure that is fainter than any seed.
    return Fit(weights, margin, (low - lowers * max(settings.generosity, 0) * contrast / 2, high))


def _limits(clicks: Clicks) -> tuple[float, float]:
    """The threshold goes no farther than the seeds suggest, and only in a direction that some seed asks for."""
    low = high = 0.0
    if len((missed := clicks.where(clicks.wrong & clicks.wanted)).points):
        levels = missed.meant[:, 0].astype(float)
        faintest = min(levels.min(), missed.straddling[missed.crest > 0, 0].min(initial=-1))
        # The fewer the seeds, the less they say about how faint the structure gets.
        depth = faintest - np.median(missed.around[..., 0].min(axis=1))
        low = faintest - max(levels.std(), _BELOW, depth * 2 / (len(levels) + 2))
    if len(taken := clicks.meant[clicks.wrong & ~clicks.wanted, 0]):
        high = 1.25 * taken.max() + 0.5
    return float(low), float(high)


def _without_idle_passes(problem: Problem, w: Vector, passes: list[NDArray[np.bool_]]) -> tuple[Problem, Vector]:
    """Drop the kernel passes that improve the fit too little, which also leaves less to overfit."""
    value = problem.value(w)
    for dropped in [passes, *([one] for one in passes if len(passes) > 1)]:
        zero = np.any(dropped, axis=0)
        smaller = replace(problem, lower=np.where(zero, 0, problem.lower), upper=np.where(zero, 0, problem.upper))
        tried = smaller.solve(w)
        if problem.value(tried) <= value * (1 + _PASS_WORTH * len(dropped)):
            return smaller, tried
    return problem, w


def _insisting(problem: Problem, w: Vector, exact: NDArray[np.bool_]) -> Vector:
    """Press harder for the `exact` seeds that are still not honoured, as long as that costs the rest little."""
    allowed, pressed = problem.value(w) * (1 + _SEEDS_WORTH), replace(problem, costs=problem.costs.copy())
    for _ in range(2):
        unmet = exact & (scores(problem.rows[: len(exact)], w) < 0.1)
        if not unmet.any():
            break
        pressed.costs[: len(exact)][unmet] *= _INSISTENCE
        tried = pressed.solve(w)
        if problem.value(tried) > allowed:
            break
        w = tried
    return w
