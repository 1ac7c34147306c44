"""Proximal Newton steps solve the elastic net with a hinge in place of the squared error.

The guided fit has tens of thousands of rows, few of which touch their margin. Newton steps look at those few
and converge in about twenty iterations, where the gradient steps of Algorithm 1 would take thousands.
"""

import numpy as np
from numpy.typing import NDArray

from napari_faith.compiler import LANES, Array, Value, Variable, as_long_as, kernel, maximum, minimum, span, when, where
from napari_faith.typing import Doubles

_MOST_STEPS = 200
#: So many rows are added at a time, to load and store the Hessian less often.
_TOGETHER = 4


def fit_hinge(
    rows: NDArray[np.floating],
    margins: Doubles,
    costs: Doubles,
    *,
    lam: float,
    mu: float,
    lower: Doubles,
    upper: Doubles,
    start: Doubles | None = None,
    tolerance: float = 1e-5,
) -> Doubles:
    """Minimise Σ costs · h(margins − rows @ w) + λ((1 − μ)/2 ‖w‖² + μ ‖w‖₁) with lower ≤ w ≤ upper.

    h(t) is 0 up to 0, t²/2 up to 1, and t − ½ beyond. The search stops when a step promises less than
    `tolerance` times the objective.
    """
    ridge, lasso = lam * (1 - mu), lam * mu
    rows, costs = np.ascontiguousarray(rows), np.ascontiguousarray(costs, np.float64)
    w = np.clip(np.zeros(rows.shape[1]) if start is None else start, lower, upper)

    def objective(w: Doubles, gaps: Doubles, change: Doubles, step: float) -> float:
        penalty = lam * ((1 - mu) / 2 * (w @ w) + mu * np.abs(w).sum())
        return float(_sum_losses(gaps, change, step, costs) + penalty)

    gaps = margins - scores(rows, w)
    value = objective(w, gaps, gaps, 0.0)
    for _ in range(_MOST_STEPS):
        gradient, hessian = _derivatives(rows, gaps, costs)
        gradient += ridge * w
        hessian += ridge * np.eye(len(w))
        _minimise_quadratic(hessian, gradient.copy(), best := w.copy(), lasso, lower, upper)
        direction = best - w
        promised = -(gradient @ direction + lasso * (np.abs(w + direction).sum() - np.abs(w).sum()))
        if promised <= tolerance * value:
            break
        change, step = scores(rows, direction), 1.0
        while (tried := objective(w + step * direction, gaps, change, step)) > value - 0.1 * step * promised:
            step /= 2
            if step < 1e-12:
                return w
        w, gaps, value = w + step * direction, gaps - step * change, tried
    return w


def scores(rows: NDArray[np.floating], w: Doubles) -> Doubles:
    """Return `rows @ w`, but not by BLAS, whose rounding depends on its number of threads."""
    product: Doubles = np.einsum("...j,j->...", rows, w.astype(rows.dtype)).astype(np.float64)
    return product


def _derivatives(rows: NDArray[np.floating], gaps: Doubles, costs: Doubles) -> tuple[Doubles, Doubles]:
    """Return the gradient and Hessian. Rows on the hinge's straight part curve a little, to keep first steps short."""
    active, width = np.flatnonzero((gaps > 0) & (costs > 0)), rows.shape[1]
    gaps, costs, padded = gaps[active], costs[active], -(-width // LANES) * LANES
    factors = costs * np.minimum(gaps, 1), np.sqrt(np.where(gaps <= 1, costs, costs * 0.1 / gaps))
    gradient, hessian = np.zeros(width), np.zeros((width, padded))
    _add_rows(rows, active, *factors, gradient, hessian, np.zeros((_TOGETHER, padded)))
    return gradient, hessian[:, :width]


@kernel
def _sum_losses(gaps: Array, change: Array, step: Value, costs: Array) -> Value:
    so_far = Variable(0.0)
    for i in span(gaps.shape[0]):
        gap = maximum(gaps[i] - step * change[i], 0)
        bend = minimum(gap, 1)
        so_far += costs[i] * bend * (gap - bend * 0.5)
    return so_far


@kernel
def _add_rows(
    rows: Array, active: Array, slopes: Array, roots: Array, gradient: Array, hessian: Array, some: Array
) -> None:
    count, width = active.shape[0], rows.shape[1]
    for start in span(0, count, _TOGETHER):
        for slot in span(_TOGETHER):
            i = minimum(start + slot, count - 1)
            row, slope, root = (
                rows.moved((active[i], 0)),
                *(where(start + slot < count, of[i], 0) for of in (slopes, roots)),
            )
            for j in span(width):
                gradient[j] -= slope * row[j]
                some[slot, j] = root * row[j]
        for k in span(0, width, LANES):
            parts = [some.load((slot, k)) for slot in range(_TOGETHER)]
            for j in span(width):
                total = hessian.load((j, k))
                for number, part in enumerate(parts):
                    total = total + part * some[number, j]
                hessian.store((j, k), total)


@kernel
def _minimise_quadratic(hessian: Array, slope: Array, w: Array, lasso: Value, lower: Array, upper: Array) -> None:
    """Move `w` to the least of the Newton model plus the ℓ1 term, within the bounds, by coordinate descent."""
    first, gain, sweeps = Variable(0.0), Variable(1.0), Variable(0)
    with as_long_as(lambda: (gain > 1e-7 * first) & (sweeps < 500)):
        gain.set(0)
        for j in span(w.shape[0]):
            free, reach = w[j] - slope[j] / hessian[j, j], lasso / hessian[j, j]
            moved = minimum(maximum(free - minimum(maximum(free, -reach), reach), lower[j]), upper[j])
            change = moved - w[j]
            with when(change != 0):
                for k in span(w.shape[0]):
                    slope[k] += change * hessian[j, k]
                gain += hessian[j, j] * change * change
                w[j] = moved
        first.set(maximum(first, gain))
        sweeps += 1
