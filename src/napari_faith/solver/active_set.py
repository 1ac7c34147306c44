"""An exact finish for the problems on which the iterations crawl.

Hildreth's method moves one multiplier at a time, and zigzags between nearly parallel rows. This moves all the
active multipliers together, as Goldfarb and Idnani's dual method does, and so ends in finitely many steps.
"""

import numpy as np

from napari_faith.solver.checks import Array

_ROUNDING = 4 * np.finfo(float).eps
# A unit row this close to the span of the active rows counts as depending on them.
_DEPENDENT = 1e-12
# A contradiction this small, relative to the numbers involved, is rounding in the input.
_NEGLIGIBLE = 1e-9


def nearest(point: Array, rows: Array, bounds: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Minimise ½‖v − point‖² + Σᵢ max{wᵢ (rowsᵢ·v − boundsᵢ) : lowᵢ ≤ wᵢ ≤ highᵢ}.

    A range [0, ∞) makes a row a constraint, and [−t, t] makes it t times an absolute value.
    Returns v and the multipliers w, or None if no v was found.
    """
    lengths = np.linalg.norm(rows, axis=1)
    rows, bounds, low, high = rows / lengths[:, None], bounds / lengths, low * lengths, high * lengths
    v, w = point.copy(), np.zeros(len(rows))
    active: list[int] = []
    forgiven = np.zeros(len(rows))

    for _ in range(100 + 20 * sum(rows.shape)):
        if active:  # undo the drift of rounding
            v -= np.linalg.lstsq(rows[active], rows[active] @ v - bounds[active], rcond=1e-15)[0]
        excess = rows @ v - bounds
        magnitude = np.abs(rows) @ np.abs(v) + np.abs(bounds)
        movable = np.where(excess > 0, w < high, w > low)
        movable[active] = False
        urgency = np.where(movable, np.abs(excess) - _ROUNDING * magnitude - forgiven, 0)
        if not (urgency > 0).any():
            return v, w / lengths
        new = int(urgency.argmax())
        sign = np.sign(excess[new])
        limit = high[new] if sign > 0 else low[new]

        while True:  # each pass that does not end the loop drops an active row
            shares, across = _decompose(sign * rows[new], rows[active])
            gap, height = abs(rows[new] @ v - bounds[new]), across @ across
            if not height and gap <= _NEGLIGIBLE * magnitude[new] + _ROUNDING * _size(point, v):
                forgiven[new] = 2 * gap
                break
            stops = np.where(shares > 0, low[active], high[active])
            with np.errstate(divide="ignore", invalid="ignore"):
                blocked = np.where(np.abs(shares) > _DEPENDENT, (w[active] - stops) / shares, np.inf)
            steps = np.array([gap / height if height else np.inf, abs(limit - w[new]), *blocked])
            first = int(steps.argmin())
            if steps[first] == np.inf:
                return None
            step = max(steps[first], 0)
            v -= step * across
            w[active] -= step * shares
            w[new] += step * sign
            if first == 0:
                active.append(new)
                break
            if first == 1:
                w[new] = limit
                break
            w[active.pop(first - 2)] = stops[first - 2]
    return None


def _size(point: Array, v: Array) -> float:
    return float(np.linalg.norm(point) + np.linalg.norm(v))


def _decompose(row: Array, active: Array) -> tuple[Array, Array]:
    """`row` as a combination of the active rows, and what is left at right angles to them."""
    count = len(active)
    if not count:
        return np.empty(0), row
    basis, triangle = np.linalg.qr(active.T, mode="complete")
    along, off = np.split(basis.T @ row, [count])
    shares = np.linalg.solve(triangle[:count], along)
    if np.linalg.norm(off) <= _DEPENDENT + _ROUNDING * np.abs(shares).sum():
        return shares, np.zeros_like(row)
    return shares, basis[:, count:] @ off
