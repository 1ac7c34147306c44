"""The linear rule takes the seeds across the threshold, and as few other voxels as that allows.

It is a score, linear in a voxel's level and features, fitted by `solver.hinge`. The level's weight is kept above zero,
so dividing by it gives a threshold. `docs/method.md` has the reason for each number, and what it is worth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_faith.features.catalogue import BIAS, BUILT_IN
from napari_faith.features.window import CENTRE
from napari_faith.inputs.settings import Settings
from napari_faith.solver.hinge import fit_hinge, scores
from napari_faith.training.guided.clicks import ENOUGH, Clicks
from napari_faith.training.sampling.anchors import Anchors
from napari_faith.typing import Bools, Doubles, Floats

#: The elastic net, unless the user sets it.
LAM, MU = 0.01, 0.1
#: A seed that is to cross gives this share of its weight to the neighbours on its structure.
NEIGHBOURS = 1 / 3
#: The seeds weigh 1 in all, and the anchors this much for as many voxels as resemble the seeds.
ANCHOR_COST = 0.06
#: Where the wanted structure meets the global mask, it is known without a click. That weighs this much.
JUNCTIONS = 0.15
#: A voxel so many noise levels from the threshold is on its side for certain.
CERTAIN = 3.0
#: In a rule for both sides, the anchors outside weigh 1, those inside this much, and `ENOUGH` seeds that much.
INSIDE, SEEDS = 0.7, 0.17

#: The usual spread of a feature that runs from 0 to 1.
_RATIO_SPREAD = 0.5
#: The bias is hardly penalised. The level's weight is divided by.
_BIAS_COLUMN, _LEAST_LEVEL_WEIGHT = 10.0, 0.05


class LinearFit(NamedTuple):
    """A rule in levels: the features' weights in the local threshold, and the margin τ, the rise per unit of score."""

    weights: Doubles
    margin: float
    #: λ and μ.
    penalty: tuple[float, float]

    def score(self, rows: Floats) -> Doubles:
        """Return how many margins voxels lie above their local threshold."""
        return scores(rows, np.r_[1, -self.weights]) / self.margin


def for_one_side(
    crossing: Clicks,
    staying: Clicks,
    anchors: Anchors,
    junctions: Anchors,
    names: Sequence[str],
    settings: Settings,
    least_spread: float,
) -> LinearFit:
    """Take the `crossing` seeds across, with their like and the `junctions`, and hold the rest.

    Many anchors are the very structure that nobody clicked. So they are weighed against the number of voxels that
    resemble the seeds, which a draft tells.
    """
    side, count = 1 if crossing.wanted[0] else -1, len(crossing.points)
    shares = NEIGHBOURS * crossing.akin / np.maximum(crossing.akin.sum(axis=1, keepdims=True), 1)
    shares[:, CENTRE] += 1 - shares.sum(axis=1)
    rows = np.concatenate([crossing.rows[shares > 0], junctions.rows, staying.own, anchors.rows])
    costs = np.r_[
        shares[shares > 0] / count,
        _summing_to(JUNCTIONS, junctions.weight),
        np.full(len(staying.own), 1 / count),
    ]
    crosses = np.arange(len(rows)) < (shares > 0).sum() + len(junctions.rows)
    # A few seeds show little of their kind, so the rule is kept more general.
    problem = _Problem(
        rows, crosses == (side > 0), np.ones(len(rows)), names, settings, max(ENOUGH / count, 1), least_spread
    )

    # Here the anchors weigh as much as the seeds, and rare ones for more than their share.
    draft = problem.solve(np.r_[costs, _summing_to(1, np.sqrt(anchors.weight))])
    # Three quarters of all that resembles the first seeds score beyond their lower quartile. Later ones are outliers.
    first = side * draft.score(crossing.own[:ENOUGH])
    beyond = side * draft.score(anchors.rows) - np.quantile(first, 1 / 4, method="lower")
    can_cross = (anchors.local.drawn >= 0) | (anchors.level >= 0)
    alike = 4 / 3 * ((anchors.weight * can_cross * expit(4 * beyond)).sum() + count)
    return problem.solve(np.r_[costs, anchors.weight * ANCHOR_COST / alike])


def for_both_sides(clicks: Clicks, anchors: Anchors, names: Sequence[str], settings: Settings) -> LinearFit:
    """Fit one rule for both sides of the global threshold, which may smooth the scan before it thresholds it.

    An anchor counts only where noise cannot have put it on its side. Clicks land on errors and so are outliers, which
    must not outweigh the anchors.
    """
    above, rim = anchors.level >= 0, anchors.local.touches_mask
    sure = ((anchors.smoothed >= 0) == above) | (np.abs(anchors.level) > CERTAIN)
    groups = (INSIDE, sure & above), (1 / 2, sure & ~above), (1 / 2, sure & ~above & rim)
    held = np.sum([_summing_to(total, anchors.weight * group) for total, group in groups], axis=0)
    count = len(clicks.points)
    costs = np.r_[np.full(count, SEEDS * np.sqrt(count / ENOUGH) / count), held]
    rows, wanted = np.concatenate([clicks.own, anchors.rows]), np.r_[clicks.wanted, above]
    return _Problem(rows, wanted, costs, names, settings).solve(costs)


def _summing_to(total: float, weights: Doubles) -> Doubles:
    return weights * (total / (weights.sum() or 1))


class _Problem:
    """A hinge problem of rows that are `wanted` in the mask or not, on the scale that they have by these `weights`."""

    def __init__(
        self,
        rows: Floats,
        wanted: Bools,
        weights: Doubles,
        names: Sequence[str],
        settings: Settings,
        stiffness: float = 1,
        least_spread: float = 1,
    ) -> None:
        self._is_bias = np.equal(["", *names], BIAS)
        grey = np.array([True, *(name in BUILT_IN and BUILT_IN[name].in_grey_values for name in names)])
        ratio = np.array([False, *(name in BUILT_IN for name in names)]) & ~grey
        weights = _summing_to(1, weights).astype(np.float32)
        # Only a bias can undo a shift of the columns.
        self._centre = np.einsum("i,ij->j", weights, rows) * (self._is_bias.any() & ~self._is_bias)
        rows = rows - self._centre
        squares = np.einsum("i,ij,ij->j", weights, rows, rows)
        # All that are in grey values share a scale, so that noise stays small.
        spread = np.select(
            [grey, ratio], [max(np.sqrt(squares[grey].mean()), least_spread), _RATIO_SPREAD], np.sqrt(squares)
        )
        self._scale = np.where(self._is_bias, _BIAS_COLUMN, 1 / np.where(spread > 0, spread, 1)).astype(np.float32)
        rows *= self._scale
        rows[~wanted] *= -1
        self._rows, self._penalty = rows, (float(settings.lam or LAM * stiffness), settings.mu or MU)
        self._last: Doubles | None = None

    def solve(self, costs: Doubles) -> LinearFit:
        (lam, mu), upper = self._penalty, np.full(len(self._scale), np.inf)
        lower, margins = np.r_[_LEAST_LEVEL_WEIGHT, -upper[1:]], np.ones(len(costs))
        self._last = fit_hinge(self._rows, margins, costs, lower=lower, upper=upper, start=self._last, lam=lam, mu=mu)
        plain = self._last * self._scale
        plain[self._is_bias] -= (plain * self._centre).sum()
        return LinearFit(-plain[1:] / plain[0] + 0.0, float(1 / plain[0]), self._penalty)
