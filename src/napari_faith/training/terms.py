"""The terms of the guided fit, and what each one weighs. `docs/method.md` gives the reasons.

The include seeds weigh 1 in all. The other weights were tuned together on many kinds of scan, so check any
change with `benchmarks/quality.py`, and look at the masks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from napari_faith.settings import Settings
from napari_faith.solver.hinge import fit_hinge, hinge_objective, scores
from napari_faith.training.anchors import Sample
from napari_faith.training.clicks import Clicks
from napari_faith.training.columns import Columns, Vector

#: The elastic net at so many seeds. Fewer get a stronger penalty, by this power.
_LAM, _MU, _USUAL_SEEDS = 0.018, 0.11, 20
_LAM_POWER = 0.3

#: The share of an include and of an exclude seed that goes to its highest-scoring neighbour.
_NEIGHBOUR, _EXCLUDE_NEIGHBOUR = 0.25, 0.3
#: What an include seed loses if the draft finds it unlike the others.
_OUTLIER = 0.3
#: Every margin is 1 unless it is named here.
_INCLUDE_MARGIN = 1.7
#: The slope of the loss of a clicked voxel on the wrong side, and how much narrower its margin is.
_HONOUR, _STEEPNESS = 3, 10
#: Careful users click where a wall is brightest, and would get it dotted without this term.
_STRADDLING, _STRADDLING_MARGIN = 1.1, 0.4

#: In the draft, the anchors weigh this much in all, each by this power of the voxels that it stands for.
_DRAFT_ANCHORS, _DRAFT_POWER = 1.5, 0.8
#: Afterwards they weigh this much for each so many voxels as resemble the seeds.
_ANCHOR_COST, _ANCHOR_MARGIN = 0.43, 1.37
#: Factors for anchors next to the global mask, for those inside it, and by their score in the draft.
_SHOULDER, _INSIDE = 0.16, 0.3
_TRUST_BY_SCORE = (-0.43, 0.57), (1, 0.2)
#: The global mask as an example of foreground.
_MASK = 0.8


@dataclass(frozen=True)
class Problem:
    """The arguments of `fit_hinge`. The first rows are the seeds' own, steep ones."""

    rows: NDArray[np.float32]
    costs: Vector
    margins: Vector
    lower: Vector
    upper: Vector
    lam: float
    mu: float

    def solve(self, start: Vector | None) -> Vector:
        return fit_hinge(**vars(self), start=start, tolerance=3e-3 if start is None else 1e-3)

    def value(self, w: Vector) -> float:
        return hinge_objective(self.rows, self.margins, self.costs, w, lam=self.lam, mu=self.mu)


class Terms:
    """Seeds and anchors as rows, each signed so that a high score is good."""

    def __init__(self, clicks: Clicks, anchors: Sample, columns: Columns, highest: float, settings: Settings) -> None:
        self._clicks, self._anchors, self._columns = clicks, anchors, columns
        self._highest, self._settings = highest, settings
        self._count = max(clicks.wanted.sum(), len(clicks.wanted) / 4)
        self._meant = _signed(columns.of(clicks.meant), clicks.wanted)
        self._held = _signed(columns.of(anchors.rows), anchors.level >= 0)

    def problem(self, draft: Vector | None) -> Problem:
        """A `draft` of the weights tells which anchors resemble the seeds, and which neighbour suits each seed."""
        clicks, columns, settings = self._clicks, self._columns, self._settings
        each = np.full(len(clicks.wanted), 1 / self._count)
        neighbours, belief, honour = self._meant, each, 0 * each
        if draft is not None:
            around = columns.of(clicks.around)
            neighbours = _signed(around[np.arange(len(each)), scores(around, draft).argmax(axis=1)], clicks.wanted)
            neighbours = neighbours if settings.snap else self._meant
            belief = each * (1 - _OUTLIER * clicks.wanted * np.clip(1 - scores(self._meant, draft), 0, 1))
            honour = each * clicks.aim * _HONOUR / _STEEPNESS
        share = np.where(clicks.wanted, _NEIGHBOUR, _EXCLUDE_NEIGHBOUR)
        margin = np.where(clicks.wanted, _INCLUDE_MARGIN, 1)
        terms: list[tuple[Any, Any, Any]] = [
            (_signed(columns.of(clicks.clicked), clicks.wanted) * _STEEPNESS, honour, 1),
            (self._meant, belief * (1 - share), margin),
            (neighbours, belief * share, margin),
            (columns.of(clicks.straddling), belief * clicks.crest * _STRADDLING, _STRADDLING_MARGIN),
            (self._held, self._anchor_costs(draft), _ANCHOR_MARGIN),
        ]
        rows, costs, margins = zip(*terms, strict=True)
        return Problem(
            np.concatenate(rows),
            np.concatenate(costs),
            np.concatenate([np.full(len(part), m, float) for part, m in zip(rows, margins, strict=True)]),
            columns.lower,
            np.full(len(columns.lower), np.inf),
            settings.lam or _LAM * (_USUAL_SEEDS / self._count) ** _LAM_POWER,
            settings.mu or _MU,
        )

    def _anchor_costs(self, draft: Vector | None) -> Vector:
        anchors, clicks = self._anchors, self._clicks
        inside = anchors.level >= 0
        shoulder = ~inside & (anchors.peak >= 0)
        factor = np.select([inside, shoulder], [_INSIDE, _SHOULDER], 1)
        costs: Vector = inside * anchors.weight * (_MASK / max(anchors.weight[inside].sum(), 1))
        for wanted, movable in ((True, ~inside), (False, inside & (anchors.level < self._highest))):
            seeds = clicks.wrong & (clicks.wanted == wanted)
            if not seeds.any():
                continue
            if draft is None:
                count = movable * anchors.weight**_DRAFT_POWER
                costs += factor * count * _DRAFT_ANCHORS / (count.sum() + 1)
                continue
            count, moved = movable * anchors.weight, -scores(self._held, draft)
            # Half of all that resembles the seeds scores above their median.
            beyond = expit(4 * (moved - np.median(scores(self._meant[seeds], draft))))
            alike = 2 * ((count * beyond)[~shoulder].sum() + seeds.sum())
            costs += factor * count * np.interp(moved, *_TRUST_BY_SCORE) * _ANCHOR_COST / alike
        return costs


def _signed(rows: NDArray[np.float32], positive: NDArray[np.bool_]) -> NDArray[np.float32]:
    return rows * np.where(positive, 1, -1).astype(np.float32)[:, None]
