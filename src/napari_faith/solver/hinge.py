"""The elastic net with a hinge in place of the squared error, by proximal Newton steps.

The guided fit has tens of thousands of rows, few of which touch their margin. Newton steps look at those few
and converge in about twenty iterations, where the gradient steps of Algorithm 1 would take thousands.
"""

import numpy as np
from numpy.typing import NDArray

from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles

_MOST_STEPS = 200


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
    w = np.clip(np.zeros(rows.shape[1]) if start is None else start, lower, upper)

    def objective(w: Doubles, gaps: Doubles, change: Doubles, step: float) -> float:
        return _loss(gaps, change, step, costs) + _penalty(w, lam, mu)

    gaps = margins - scores(rows, w)
    value = objective(w, gaps, gaps, 0.0)
    for _ in range(_MOST_STEPS):
        gradient, hessian = _derivatives(rows, gaps, costs)
        gradient += ridge * w
        hessian += ridge * np.eye(len(w))
        direction = _minimise_quadratic(hessian, gradient, w, lasso, lower, upper) - w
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


def hinge_objective(
    rows: NDArray[np.floating], margins: Doubles, costs: Doubles, w: Doubles, *, lam: float, mu: float
) -> float:
    """What `fit_hinge` minimises."""
    gaps = margins - scores(rows, w)
    return _loss(gaps, gaps, 0.0, costs) + _penalty(w, lam, mu)


def _penalty(w: Doubles, lam: float, mu: float) -> float:
    return float(lam * ((1 - mu) / 2 * (w @ w) + mu * np.abs(w).sum()))


def scores(rows: NDArray[np.floating], w: Doubles) -> Doubles:
    """`rows @ w`, but not by BLAS, whose rounding depends on its number of threads."""
    product: Doubles = np.einsum("...j,j->...", rows, w.astype(rows.dtype)).astype(np.float64)
    return product


@kernel
def _loss(gaps: Doubles, change: Doubles, step: float, costs: Doubles) -> float:
    total = 0.0
    for i in range(len(gaps)):
        gap = max(gaps[i] - step * change[i], 0.0)
        bend = min(gap, 1.0)
        total += costs[i] * bend * (gap - bend / 2)
    return total


@kernel
def _derivatives(rows: NDArray[np.floating], gaps: Doubles, costs: Doubles) -> tuple[Doubles, Doubles]:
    """Rows on the hinge's straight part get a little curvature too, which keeps the first steps short."""
    width = rows.shape[1]
    gradient, hessian = np.zeros(width), np.zeros((width, width))
    active = np.flatnonzero((gaps > 0) & (costs > 0))
    # Four rows at a time, to load and store the Hessian a quarter as often.
    four = np.zeros((4, width))
    for start in range(0, len(active), 4):
        four[len(active) - start :] = 0
        for slot, i in enumerate(active[start : start + 4]):
            slope = costs[i] * min(gaps[i], 1.0)
            root = np.sqrt(costs[i] if gaps[i] <= 1 else costs[i] * 0.1 / gaps[i])
            for j in range(width):
                gradient[j] -= slope * rows[i, j]
                four[slot, j] = root * rows[i, j]
        for j in range(width):
            a, b, c, d = four[0, j], four[1, j], four[2, j], four[3, j]
            for k in range(width):
                hessian[j, k] += a * four[0, k] + b * four[1, k] + c * four[2, k] + d * four[3, k]
    return gradient, hessian


@kernel
def _minimise_quadratic(
    hessian: Doubles, gradient: Doubles, start: Doubles, lasso: float, lower: Doubles, upper: Doubles
) -> Doubles:
    """The Newton model plus the ℓ1 term, within the bounds, by coordinate descent."""
    w, slope = start.copy(), gradient.copy()
    first = 0.0
    for _ in range(500):
        gain = 0.0
        for j in range(len(w)):
            free = w[j] - slope[j] / hessian[j, j]
            shrunk = np.sign(free) * max(abs(free) - lasso / hessian[j, j], 0.0)
            moved = min(max(shrunk, lower[j]), upper[j])
            if moved != w[j]:
                for k in range(len(w)):
                    slope[k] += (moved - w[j]) * hessian[j, k]
                gain += hessian[j, j] * (moved - w[j]) ** 2
                w[j] = moved
        first = max(first, gain)
        if gain <= 1e-7 * first:
            break
    return w
