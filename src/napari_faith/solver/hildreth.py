"""Hildreth's method projects onto the polytope {x : Cx ≤ b}, by coordinate ascent on the multipliers."""

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.solver import checks
from napari_faith.solver.active_set import nearest
from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles

_SWEEPS = 200


def project(point: ArrayLike, C: ArrayLike, b: ArrayLike) -> Doubles:
    """Return the x nearest to `point` with Cx ≤ b. Raise FaithError if there is none."""
    start = checks.finite("The point", point)
    if start.ndim != 1:
        raise FaithError(f"The point must be a vector, but its shape is {start.shape}.")
    rows, bounds = unit_rows(*checks.polytope(C, b, len(start)))
    x, count = start.copy(), len(rows)
    size = np.linalg.norm(start) - bounds.min(initial=0)
    if hildreth(x, rows, bounds, np.zeros(count), count, 1e-15 * size, _SWEEPS) < _SWEEPS:
        return x
    exact = nearest(start, rows, bounds, np.zeros(count), np.full(count, np.inf))
    if exact is None:
        raise checks.infeasible()
    return exact[0]


def unit_rows(C: Doubles, b: Doubles) -> tuple[Doubles, Doubles]:
    """Return the same polytope, with rows of length 1. No row of C may be all zeros."""
    lengths = np.hypot.reduce(C, axis=1, initial=0)
    return np.ascontiguousarray(C / lengths[:, None]), b / lengths


@kernel
def hildreth(x: Doubles, C: Doubles, b: Doubles, y: Doubles, count: int, tolerance: float, sweeps: int) -> int:
    """Project x, in place, onto the first `count` rows of C, which have length 1.

    The multipliers y ≥ 0 are updated in place too, and those of a nearby point make a good start.
    Stops when a sweep moves none of them by more than `tolerance`, and returns the number of sweeps made.
    """
    for i in range(count):
        if y[i] > 0:
            for j in range(len(x)):
                x[j] -= y[i] * C[i, j]
    for sweep in range(sweeps):
        settled = True
        for i in range(count):
            excess = -b[i]
            for j in range(len(x)):
                excess += C[i, j] * x[j]
            change = excess if excess > -y[i] else -y[i]
            if change != 0:
                y[i] += change
                for j in range(len(x)):
                    x[j] -= change * C[i, j]
                if abs(change) > tolerance:
                    settled = False
        if settled:
            return sweep + 1
    return sweeps
