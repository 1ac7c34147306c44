"""Algorithm 1 of Lang and Sauer: forward-backward steps around Douglas–Rachford around Hildreth.

It minimises f(β) + g(β) subject to Cβ ≤ b, with f(β) = ½βᵀHβ − qᵀβ and g(β) = Σ l1ⱼ |βⱼ|. For the elastic
net, H = FᵀF + λ(1 − μ)I, q = FᵀΘ and l1 = λμ. Three things make it quicker without moving its fixed point:

- the outer steps carry momentum, which is dropped whenever it points uphill;
- the inner loops start from the last multipliers, and are only as exact as the outer step needs;
- Hildreth's method sweeps only the rows that have ever been violated, which are kept at the top of C.

The kernels are plain loops because array expressions allocate, and take seconds to compile.
"""

import math

import numpy as np

from napari_faith.jit import kernel
from napari_faith.solver.checks import Array
from napari_faith.solver.hildreth import hildreth

_INNER_STEPS = 20
_SWEEPS = 10
# How exact the inner loops are, as a share of the last outer step.
_INNER_SHARE = 0.1


@kernel
def forward_backward(
    H: Array,
    q: Array,
    l1: Array,
    delta: float,
    C: Array,
    b: Array,
    count: int,
    beta: Array,
    y: Array,
    s: Array,
    tolerance: float,
    steps: int,
) -> int:
    """Iterate from `beta`, in place, until it is stationary or `steps` are spent.

    Leaves the multipliers of the constraints in y and a subgradient of g in s. The rows of C have length 1;
    they are reordered, with b and y, and the number now in use is returned in place of `count`.
    """
    d = len(beta)
    x, z, z_hat, ahead, new = np.empty(d), np.empty(d), np.empty(d), np.empty(d), np.empty(d)
    for j in range(d):
        ahead[j] = beta[j]
    for i in range(count):
        y[i] *= delta / 2  # Hildreth sees half of a step of length δ
    age, moved, due = 0.0, 0.0, 8

    for step in range(steps):
        size = 0.0
        for j in range(d):  # x ← β − δ∇f(β)
            gradient = -q[j]
            for k in range(d):
                gradient += H[j, k] * ahead[k]
            x[j] = ahead[j] - delta * gradient
            size += x[j] ** 2 + ahead[j] ** 2
        size = math.sqrt(size)
        inner_tolerance = _INNER_SHARE * max(moved if step else 1e-3 * size, tolerance * size)
        douglas_rachford(x, delta, l1, C, b, y, count, inner_tolerance, z, z_hat, new, s)

        moved, uphill = 0.0, 0.0
        for j in range(d):
            moved += (new[j] - ahead[j]) ** 2
            uphill += (ahead[j] - new[j]) * (new[j] - beta[j])
        moved = math.sqrt(moved)
        age = 0.0 if uphill > 0 else age + 1
        for j in range(d):
            ahead[j] = new[j] + age / (age + 3) * (new[j] - beta[j])
            beta[j] = new[j]

        stationary = moved <= tolerance * size
        if stationary or step == due:
            due = step + 32
            if count < len(b) and _enlist(beta, C, b, count, tolerance * size):
                count += 1
                due = step + 4
            elif stationary:
                break

    for i in range(count):
        y[i] *= 2 / delta
    return count


@kernel
def douglas_rachford(
    x: Array,
    delta: float,
    l1: Array,
    C: Array,
    b: Array,
    y: Array,
    count: int,
    tolerance: float,
    z: Array,
    z_hat: Array,
    new: Array,
    s: Array,
) -> None:
    """Put the proximal point at x of δg plus the polytope's indicator in `new`. z and z_hat are work space.

    `new` is the last S(2ẑ − z). It has the same limit as the paper's ẑ, and its zeros are exact.
    """
    d = len(x)
    for j in range(d):
        z[j] = x[j]
    for i in range(count):  # with no active constraint, the start is the paper's
        if y[i] > 0:
            for j in range(d):
                z[j] -= 2 * y[i] * C[i, j]
    for j in range(d):  # z ← 2S(x) − x
        z[j] = 2 * shrink(z[j], delta * l1[j]) - z[j]

    for _ in range(_INNER_STEPS):
        for j in range(d):  # ẑ ← P((z + x) / 2)
            z_hat[j] = (z[j] + x[j]) / 2
        settled = hildreth(z_hat, C, b, y, count, tolerance, np.int64(_SWEEPS))  # type: ignore[arg-type]
        for j in range(d):  # z ← z + S(2ẑ − z) − ẑ
            reflected = 2 * z_hat[j] - z[j]
            new[j] = shrink(reflected, delta * l1[j])
            s[j] = math.copysign(l1[j], reflected) if new[j] != 0 else reflected / delta
            z[j] += new[j] - z_hat[j]
            if abs(new[j] - z_hat[j]) > tolerance:
                settled = False
        if settled:
            break


@kernel
def shrink(value: float, by: float) -> float:
    """Soft-thresholding, the paper's S."""
    return value - by if value > by else value + by if value < -by else 0.0


@kernel
def _enlist(beta: Array, C: Array, b: Array, count: int, tolerance: float) -> bool:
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
    for j in range(len(beta)):
        C[count, j], C[worst, j] = C[worst, j], C[count, j]
    return True
