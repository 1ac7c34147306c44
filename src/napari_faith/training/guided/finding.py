"""Find: the linear rule that takes the seeds across the threshold, and as few other voxels as that allows.

It is a score, linear in a voxel's level and features, fitted by `solver.hinge`. The level's weight is kept above zero,
so dividing by it gives a threshold. `docs/method.md` has the reason for each number, and what it is worth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_faith.features.catalogue import BIAS, BUILT_IN
from napari_faith.inputs.settings import Settings
from napari_faith.solver.hinge import fit_hinge, scores
from napari_faith.typing import Doubles, Floats

#: The elastic net, unless the user sets it.
LAM, MU = 0.008, 0.1
#: The seeds weigh 1 in all, and in the draft the anchors this much, each by this power of the voxels it stands for.
DRAFT_ANCHORS, DRAFT_POWER = 2.0, 0.7
#: Afterwards they weigh this much for as many voxels as resemble the seeds.
ANCHOR_COST = 0.14
#: Less for a rule that removes voxels: few seeds are spent on that, and what is wanted is mostly too bright to go.
RAISING_COST = 0.025
#: Fewer include seeds than this show too little of their kind, so the penalty grows in proportion.
ENOUGH = 20
#: Grey values count as spread over at least this share of the contrast. Where all walls are alike, the rule would
#: otherwise tell the seeds from their twins by their noise.
LEAST_SPREAD = 0.3

#: The usual spread of a feature that runs from 0 to 1.
_RATIO_SPREAD = 0.35
#: The bias is penalised less than the features. The level's weight is divided by.
_BIAS_COLUMN, _LEAST_LEVEL_WEIGHT = 3.0, 0.05


class Examples(NamedTuple):
    """Rows of `FeatureExtractor.rows`, and how much each counts."""

    rows: Floats
    weights: Doubles


class LinearFit(NamedTuple):
    """In levels: the features' weights in the local threshold, and the margin τ, the rise per unit of score."""

    weights: Doubles
    margin: float
    #: λ and μ.
    penalty: tuple[float, float]


def fit(
    crossing: Examples,
    staying: Examples,
    anchors: Examples,
    names: Sequence[str],
    settings: Settings,
    *,
    contrast: float,
    lowers: bool,
) -> LinearFit:
    """`crossing` and `staying` are weighted in seeds, and `anchors` in voxels. With `lowers`, to cross is to enter."""
    centre, scale = _columns(crossing, anchors.rows, names, contrast)
    side, seeds = np.float32(1 if lowers else -1), crossing.weights.sum()
    cross, stay, held = (side * (some.rows - centre) * scale for some in (crossing, staying, anchors))
    rows = np.concatenate([cross, -stay, -held])
    lower, upper = np.r_[_LEAST_LEVEL_WEIGHT, np.full(len(names), -np.inf)], np.full(len(scale), np.inf)

    few = max(ENOUGH / seeds, 1) if lowers else 1
    lam, mu = float(settings.lam or LAM * few), settings.mu or MU

    def solve(anchor_costs: Doubles, start: Doubles | None) -> Doubles:
        costs = np.r_[crossing.weights / seeds, staying.weights / seeds, anchor_costs]
        return fit_hinge(
            rows, np.ones(len(rows)), costs, lower=lower, upper=upper, start=start, tolerance=1e-3, lam=lam, mu=mu
        )

    evened = anchors.weights**DRAFT_POWER
    draft = solve(evened * DRAFT_ANCHORS / (evened.sum() + 1), None)
    # Half of all that resembles the seeds scores above their median.
    median = np.quantile(scores(cross, draft), 0.5, weights=crossing.weights, method="inverted_cdf")
    alike = 2 * ((anchors.weights * expit(4 * (scores(held, draft) - median))).sum() + seeds)
    w = solve(anchors.weights * (ANCHOR_COST if lowers else RAISING_COST) / alike, draft)

    plain = w * scale
    plain[np.equal(["", *names], BIAS)] -= plain @ centre
    return LinearFit(-plain[1:] / plain[0] + 0.0, float(1 / plain[0]), (lam, mu))


def _columns(crossing: Examples, anchors: Floats, names: Sequence[str], contrast: float) -> tuple[Floats, Floats]:
    """The centre and the scale of each column. All that are in grey values share a scale, so noise stays small."""
    is_bias = np.equal(["", *names], BIAS)
    grey = np.array([True, *(name in BUILT_IN and BUILT_IN[name].in_grey_values for name in names)])
    ratio = np.array([False, *(name in BUILT_IN for name in names)]) & ~grey
    # Only a bias can undo a shift of the columns.
    centre = np.average(crossing.rows, axis=0, weights=crossing.weights) * (is_bias.any() & ~is_bias)
    squares = ((np.concatenate([crossing.rows, anchors]) - centre) ** 2).mean(axis=0)
    shared = max(np.sqrt(squares[grey].mean()), LEAST_SPREAD * contrast)
    spread = np.select([grey, ratio], [shared, _RATIO_SPREAD], np.sqrt(squares))
    spread[spread == 0] = 1
    return centre.astype(np.float32), np.where(is_bias, _BIAS_COLUMN, 1 / spread).astype(np.float32)
