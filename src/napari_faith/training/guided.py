"""The guided fit: honour the seeds, and move the threshold for as few other voxels as that allows.

`docs/method.md` explains each term. The constants were tuned together on many kinds of scan; check any change
with `benchmarks/quality.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from napari_faith.settings import Settings
from napari_faith.solver.hinge import fit_hinge, hinge_objective, scores
from napari_faith.training.anchors import Sample
from napari_faith.training.clicks import Clicks
from napari_faith.training.columns import Columns, Vector

LAM, MU = 0.0043, 0.14

#: What the anchors weigh, against the seeds, per as many voxels as resemble the seeds: in the draft, and after it.
_DRAFT_ANCHORS, _ANCHOR_COST = 1.2, 0.2
_DP, _ROB, _MI, _EXMI, _AM = 0.6, 0.33, 0.55, 0.35, 1.1
_RAISE = 0.3
_SHOULDER = 0.19
_LEAST_TRUST = 0.12
_TRUSTED_BELOW = -0.46
_MASK = 0.14
_SPECK = 10
_SHOULDER_TRUST = 0.13
_FLAT = 0.02
_HONOUR, _STEEPNESS = 2.2, 10
_INSISTENCE, _TOLERATED = 3, 0.06
_PASS_WORTH = 0.1
_LOW, _FEW, _DRAFTS, _APOW, _LPOW, _KIN = 1.0, 2.0, 1, 0.4, 0.6, 0.15


class Fit(NamedTuple):
    """In the units of `Space.level`: the features' weights, the margin τ, and the limits of the threshold."""

    weights: Vector
    margin: float
    limits: tuple[float, float]


def fit(clicks: Clicks, anchors: Sample, names: Sequence[str], settings: Settings) -> Fit:
    wrong = (clicks.clicked[:, 0] >= 0) != clicks.wanted
    if not wrong.any():
        return Fit(np.zeros(len(names)), 1.0, (0.0, 0.0))
    low, high = limits = _limits(clicks)
    anchors = anchors.where(anchors.level >= low)
    lowers = (wrong & clicks.wanted).any()
    columns = Columns(
        names,
        clicks.meant[wrong & (clicks.wanted == lowers)],
        anchors.rows[(anchors.level < 0) == lowers][::5],
        contrast=float(np.median(np.ptp(clicks.around[wrong, :, 0], axis=1))),
        thin_is_wanted=lowers and high < _SPECK and settings.features is None,
    )
    terms = _Terms(clicks, anchors, columns, high, settings)
    draft = None
    for _ in range(_DRAFTS):
        draft = terms.problem(draft).solve(draft, tolerance=3e-3)
    problem = terms.problem(draft)
    w = problem.solve(draft)
    if settings.features is None:
        problem, w = _without_idle_passes(problem, w, columns.box_passes)
    w = _insisting(problem, w, ~clicks.snapped)
    return Fit(*columns.threshold(w), limits)


def _limits(clicks: Clicks) -> tuple[float, float]:
    """The threshold goes no farther than the seeds suggest, and only in a direction that some seed asks for."""
    levels = clicks.meant[:, 0].astype(float)
    missed = levels[clicks.wanted & (clicks.clicked[:, 0] < 0)]
    taken = levels[~clicks.wanted & (levels >= 0)]
    low = 0.0
    if len(missed):
        # The fewer the seeds, the less they say about how faint the structure gets.
        depth = missed.min() - np.median(clicks.around[clicks.wanted, :, 0].min(axis=1))
        low = min(missed.min(), -1) - max(_LOW * missed.std(), 1, depth * _FEW / (len(missed) + _FEW))
    return low, 1.25 * taken.max() + 0.5 if len(taken) else 0.0


@dataclass(frozen=True)
class _Problem:
    """Its first rows are the seeds' own, steep ones."""

    rows: NDArray[np.float32]
    costs: Vector
    margins: Vector
    lower: Vector
    upper: Vector
    lam: float
    mu: float

    def solve(self, start: Vector | None, tolerance: float = 1e-3) -> Vector:
        return fit_hinge(**vars(self), start=start, tolerance=tolerance)

    def value(self, w: Vector) -> float:
        return hinge_objective(self.rows, self.margins, self.costs, w, lam=self.lam, mu=self.mu)


class _Terms:
    """The rows of the fit, each signed so that a high score is good."""

    def __init__(
        self, clicks: Clicks, anchors: Sample, columns: Columns, highest: float, settings: Settings
    ) -> None:
        self._clicks, self._anchors, self._columns = clicks, anchors, columns
        self._highest = highest
        self._penalty = settings.lam or LAM, settings.mu or MU
        sign = np.where(clicks.wanted, 1, -1).astype(np.float32)[:, None]
        self._meant = sign * columns.of(clicks.meant)
        self._around = sign[..., None] * columns.of(clicks.around)
        self._held = np.where(anchors.level < 0, -1, 1).astype(np.float32)[:, None] * columns.of(anchors.rows)

    def problem(self, draft: Vector | None) -> _Problem:
        """A `draft` of the weights tells which anchors resemble the seeds, and which neighbour suits each seed."""
        clicks, columns = self._clicks, self._columns
        count = max(clicks.wanted.sum(), len(clicks.wanted) / 4)
        each = np.full(len(clicks.wanted), 1 / count)
        kin = clicks.kinship * (clicks.wanted * each * _KIN)[:, None]
        each_own = each * (1 - _KIN * clicks.wanted)
        other, honour, belief = self._meant, 0.0, 1.0
        if draft is not None:
            around = scores(self._around, draft)
            choice = np.where(clicks.wanted, around.argmax(axis=1), around.argmin(axis=1))
            other, honour = self._around[np.arange(len(each)), choice], _HONOUR / _STEEPNESS
            belief = 1 - _ROB * clicks.wanted * np.clip(1 - scores(self._meant, draft), 0, 1)
        share = np.where(clicks.wanted, _MI, _EXMI)
        flat = columns.of(columns.flat_window)
        terms = [
            (self._meant * _STEEPNESS, each * honour * clicks.aim, 1),
            (self._meant, each_own * belief * (1 - share), 1),
            (other, each_own * belief * share, 1),
            (self._around.reshape(kin.size, -1), (kin.T * belief).T.ravel(), 1),
            (self._held, self._anchor_costs(draft) * min(count / 20, 20 / count) ** _APOW, _AM),
            (np.r_[flat, -flat], np.full(2, _FLAT), 0),
        ]
        rows, costs, margins = zip(*terms, strict=True)
        return _Problem(
            np.concatenate(rows),
            np.concatenate(costs),
            np.repeat(np.array(margins, float), list(map(len, rows))),
            columns.lower,
            np.full(len(columns.lower), np.inf),
            self._penalty[0] * (20 / count) ** _LPOW,
            self._penalty[1],
        )

    def _anchor_costs(self, draft: Vector | None) -> Vector:
        """Anchors weigh in proportion to how many voxels resemble the seeds, so the scan's size does not matter."""
        anchors, clicks = self._anchors, self._clicks
        inside = anchors.level >= 0
        # The mask itself shows what the foreground looks like.
        costs: Vector = inside * anchors.count * (_MASK / max(anchors.count[inside].sum(), 1))
        shoulder = ~inside & (anchors.peak >= 0)
        change = None if draft is None else -scores(self._held, draft)
        for wanted, movable in ((True, ~inside), (False, inside & (anchors.level < self._highest))):
            seeds = (clicks.wanted == wanted) & ((clicks.clicked[:, 0] < 0) == wanted)
            if not seeds.any():
                continue
            count = anchors.count * movable
            if draft is None or change is None:
                count = movable * anchors.count**_DP
                weight = _DRAFT_ANCHORS / (count.sum() + 1)
            else:
                # Half of all that resembles the seeds scores above their median.
                beyond = expit(4 * (change - np.median(scores(self._meant[seeds], draft))))
                alike = 2 * ((count * beyond)[~shoulder].sum() + seeds.sum())
                # An anchor that the draft moves is probably structure that nobody clicked.
                trust = np.interp(change, [_TRUSTED_BELOW, _TRUSTED_BELOW + 1], [1, _LEAST_TRUST])
                trust = np.where(shoulder, np.maximum(trust, _SHOULDER_TRUST), trust)
                weight = _ANCHOR_COST * trust / alike
            costs += (1 if wanted else _RAISE) * count * weight * np.where(shoulder, _SHOULDER, 1)
        return costs


def _without_idle_passes(
    problem: _Problem, w: Vector, passes: list[NDArray[np.bool_]]
) -> tuple[_Problem, Vector]:
    """Drop the kernel passes that improve the fit too little, which also leaves less to overfit."""
    value = problem.value(w)
    for dropped in [passes, *([one] for one in passes if len(passes) > 1)]:
        zero = np.any(dropped, axis=0)
        smaller = replace(
            problem, lower=np.where(zero, 0, problem.lower), upper=np.where(zero, 0, problem.upper)
        )
        tried = smaller.solve(w)
        if problem.value(tried) <= value * (1 + _PASS_WORTH * len(dropped)):
            return smaller, tried
    return problem, w


def _insisting(problem: _Problem, w: Vector, exact: NDArray[np.bool_]) -> Vector:
    """Press harder for the `exact` seeds that are still not honoured, as long as that costs the rest little."""
    allowed, pressed = problem.value(w) * (1 + _TOLERATED), replace(problem, costs=problem.costs.copy())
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
