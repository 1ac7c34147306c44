"""The active-set method solves exactly the problems on which the iterations crawl.

Hildreth's method moves one multiplier at a time, and zigzags between nearly parallel rows. This moves all the
active multipliers together, as Goldfarb and Idnani's dual method does, and so ends in finitely many steps.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles

_ROUNDING = 4 * float(np.finfo(float).eps)
# A unit row this close to the span of the active rows counts as depending on them.
_DEPENDENT = 1e-12
# A contradiction this small, relative to the numbers involved, is rounding in the input.
_NEGLIGIBLE = 1e-9


def nearest(
    point: Doubles, rows: Doubles, bounds: Doubles, low: Doubles, high: Doubles
) -> tuple[Doubles, Doubles] | None:
    """Minimise ½‖v − point‖² + Σᵢ max{wᵢ (rowsᵢ·v − boundsᵢ) : lowᵢ ≤ wᵢ ≤ highᵢ}.

    A range [0, ∞) makes a row a constraint, and [−t, t] makes it t times an absolute value.
    Returns v and the multipliers w, or None if no v was found.
    """
    n, d = rows.shape
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    normals = np.ascontiguousarray(rows.T / lengths)
    v, w = point.copy(), np.zeros(n)
    work = np.zeros((2, n)), np.zeros((2, d + 1, d + 1)), np.zeros(d + 1), np.zeros(d + 1, np.int64)
    found = _pivot(v, w, normals, bounds / lengths, low * lengths, high * lengths, *work)
    return (v, w / lengths) if found else None


@kernel
def _pivot(
    v: Doubles,
    w: Doubles,
    normals: Doubles,
    bounds: Doubles,
    low: Doubles,
    high: Doubles,
    per_row: Doubles,
    factors: Doubles,
    shares: Doubles,
    active: NDArray[np.int64],
) -> bool:
    """Solve `nearest` in place. The unit rows are the columns of `normals`; the last four arguments are scratch."""
    d, n = normals.shape
    excess, forgiven = per_row[0], per_row[1]
    Q, R = factors[0], factors[1]  # active row k is the sum of R[k, i] Q[i]
    count: Any = np.int64(0)  # a literal 0 would make numba compile what we call twice
    noise = 0.0
    for j in range(d):
        noise += _ROUNDING * abs(v[j])

    for _ in range(100 + 20 * (n + d)):
        for k in range(count):  # undo the drift of rounding
            drift = -bounds[active[k]]
            for j in range(d):
                drift += normals[j, active[k]] * v[j]
            for j in range(d):
                v[j] -= drift / R[k, k] * Q[k, j]

        for i in range(n):
            excess[i] = -bounds[i]
        for j in range(d):
            along = v[j]
            for i in range(n):
                excess[i] += normals[j, i] * along
        for k in range(count):
            excess[active[k]] = 0
        new, most, size = -1, 0.0, 0.0
        for i in range(n):
            if (excess[i] > most and w[i] < high[i]) or (w[i] > low[i] and -excess[i] > most):
                terms = abs(bounds[i])
                for j in range(d):
                    terms += abs(normals[j, i] * v[j])
                if abs(excess[i]) > _ROUNDING * terms + forgiven[i]:
                    new, most, size = i, abs(excess[i]), terms
        if new < 0:
            return True
        sign, limit = (1.0, high[new]) if excess[new] > 0 else (-1.0, low[new])

        while True:  # each pass that does not end the loop drops an active row
            active[count] = new
            height = _orthogonalise(normals, new, Q, R, count)
            spread = 0.0
            for k in range(count - 1, -1, -1):  # the new row, as a combination of the active ones
                share = sign * R[count, k]
                for i in range(k + 1, count):
                    share -= R[i, k] * shares[i]
                shares[k] = share / R[k, k]
                spread += abs(shares[k])
            if count == d or height <= _DEPENDENT + _ROUNDING * spread:
                height = 0.0
                if most <= _NEGLIGIBLE * size + noise:
                    forgiven[new] = 2 * most
                    break

            # The multiplier grows until the row is met, or it or an active one reaches the end of its range.
            met = most / (height * height) if height > 0 else math.inf
            step, blocker, stop = abs(limit - w[new]), -1, 0.0
            step = met if met < step else step
            for k in range(count):
                end = low[active[k]] if shares[k] > 0 else high[active[k]]
                if abs(shares[k]) > _DEPENDENT and (w[active[k]] - end) / shares[k] < step:
                    step, blocker, stop = (w[active[k]] - end) / shares[k], k, end
            if not step < math.inf:
                return False
            if step > 0:
                w[new] += step * sign
                for k in range(count):
                    w[active[k]] -= step * shares[k]
                for j in range(d):
                    v[j] -= step * sign * height * Q[count, j]
                most -= step * height * height

            if blocker < 0:
                if step == met:
                    count += 1
                else:
                    w[new] = limit
                break
            w[active[blocker]] = stop
            count -= 1
            for k in range(blocker, count):
                active[k] = active[k + 1]
                _orthogonalise(normals, active[k], Q, R, k)
    return False


@kernel
def _orthogonalise(normals: Doubles, row: int, Q: Doubles, R: Doubles, place: int) -> float:
    """Fill Q[place] and R[place] for `row`, and return its distance from the span of the rows before it."""
    d = len(normals)
    for j in range(d):
        Q[place, j], R[place, j] = normals[j, row], 0.0
    for _ in range(2):  # one pass of Gram–Schmidt is not orthogonal enough for nearly parallel rows
        for k in range(place):
            along = 0.0
            for j in range(d):
                along += Q[k, j] * Q[place, j]
            R[place, k] += along
            for j in range(d):
                Q[place, j] -= along * Q[k, j]
    height = 0.0
    for j in range(d):
        height += Q[place, j] * Q[place, j]
    R[place, place] = height = math.sqrt(height)
    if height > 0:
        for j in range(d):
            Q[place, j] /= height
    return height
