"""Algorithm 1 of Lang and Sauer: forward-backward steps around Douglas–Rachford around Hildreth.

It minimises f(β) + g(β) subject to Cβ ≤ b, with f(β) = ½βᵀHβ − qᵀβ and g(β) = Σ l1ⱼ |βⱼ|. For the elastic
net, H = FᵀF + λ(1 − μ)I, q = FᵀΘ and l1 = λμ. Three things make it quicker without moving its fixed point:

- the outer steps carry momentum, which is dropped whenever it points uphill;
- the inner loops start from the last multipliers, and become exact only as the outer steps shrink;
- Hildreth's method sweeps only the rows that have ever been violated, which are kept at the top of C.

The kernels are plain loops because array expressions allocate, and take seconds to compile.
"""

import math
from typing import Any

import numpy as np

from napari_faith.solver.hildreth import hildreth
from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles

# How exact the inner loops are, as a share of the shortest outer step so far. Momentum amplifies their error.
_INNER_SHARE = 0.01


def forward_backward(
    H: Doubles, q: Doubles, l1: Doubles, delta: float, C: Doubles, b: Doubles, *, tolerance: float, sweeps: int
) -> tuple[Doubles, Doubles, Doubles]:
    """Iterate from β = 0 with steps of length δ until β is stationary, or Hildreth's `sweeps` are spent.

    The rows of C have length 1. Returns β, the multipliers of the constraints, and a subgradient of g.
    """
    state, y, order = np.zeros((7, len(q))), np.zeros(len(b)), np.arange(len(b), dtype=float)
    _outer_loop(H, q, delta * l1, delta, C.copy(), b.copy(), order, y, state, tolerance, sweeps)
    # The inner loop works with δg, and Hildreth sees only half of each step.
    return state[0], 2 / delta * y[order.argsort()], np.clip(state[1] / delta, -l1, l1)


@kernel
def _outer_loop(
    H: Doubles,
    q: Doubles,
    shrinkage: Doubles,
    delta: float,
    C: Doubles,
    b: Doubles,
    order: Doubles,
    y: Doubles,
    state: Doubles,
    tolerance: float,
    sweeps: int,
) -> None:
    beta, s, ahead, x, z, z_hat, new = state[0], state[1], state[2], state[3], state[4], state[5], state[6]
    d = len(beta)
    count: Any = np.int64(0)  # a literal 0 would make numba compile what we call twice
    age, shortest = 0.0, 1e-3

    while sweeps > 0:
        size = 0.0
        for j in range(d):  # x ← β − δ∇f(β)
            gradient = -q[j]
            for k in range(d):
                gradient += H[j, k] * ahead[k]
            x[j] = ahead[j] - delta * gradient
            size += x[j] * x[j] + ahead[j] * ahead[j]
        size = math.sqrt(size)
        inner = (_INNER_SHARE * shortest + tolerance / 10) * size

        for j in range(d):
            z[j] = x[j]
        for i in range(count):  # with no active constraint, z starts as in the paper
            for j in range(d):
                z[j] -= 2 * y[i] * C[i, j]
        for j in range(d):  # z ← 2S(x) − x
            z[j] = 2 * shrink(z[j], shrinkage[j]) - z[j]

        converged = False
        while not converged and sweeps > 0:
            for j in range(d):  # ẑ ← P((z + x) / 2)
                z_hat[j] = (z[j] + x[j]) / 2
            sweeps -= hildreth(z_hat, C, b, y, count, inner, sweeps)
            converged = True
            for j in range(d):  # z ← z + S(2ẑ − z) − ẑ
                new[j] = shrink(2 * z_hat[j] - z[j], shrinkage[j])
                s[j] = 2 * z_hat[j] - z[j] - new[j]
                z[j] += new[j] - z_hat[j]
                converged &= abs(new[j] - z_hat[j]) <= inner

        if _activate_worst_row(new, C, b, order, count, inner):  # take the step again, minding that row too
            count += 1
            sweeps -= 1
            continue

        # β ← ẑ. S(2ẑ − z) has the same limit, and its zeros are exact.
        moved, uphill = 0.0, 0.0
        for j in range(d):
            moved += (new[j] - ahead[j]) * (new[j] - ahead[j])
            uphill += (ahead[j] - new[j]) * (new[j] - beta[j])
        age = 0.0 if uphill > 0 else age + 1
        for j in range(d):
            ahead[j] = new[j] + age / (age + 3) * (new[j] - beta[j])
            beta[j] = new[j]
        moved = math.sqrt(moved) / size if moved > 0 else 0.0
        if moved <= tolerance and shortest <= 10 * tolerance:
            return
        shortest = moved if moved < shortest else shortest
        sweeps -= (len(b) - count) // (count + 8)  # what the search for a violated row has cost


@kernel
def shrink(value: float, by: float) -> float:
    """Soft-threshold a value, as the paper's S does."""
    return value - by if value > by else value + by if value < -by else 0.0


@kernel
def _activate_worst_row(beta: Doubles, C: Doubles, b: Doubles, order: Doubles, count: int, tolerance: float) -> bool:
    """Move the most violated of the rows not yet in use to place `count`, if any is violated."""
    worst, most = -1, tolerance
    for i in range(count, len(b)):
        excess = -b[i]
        for j in range(len(beta)):
            excess += C[i, j] * beta[j]
        if excess > most:
            worst, most = i, excess
    if worst < 0:
        return False
    b[count], b[worst] = b[worst], b[count]
    order[count], order[worst] = order[worst], order[count]
    for j in range(len(beta)):
        C[count, j], C[worst, j] = C[worst, j], C[count, j]
    return True
