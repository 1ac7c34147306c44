"""The constrained elastic net is solved until its duality gap proves the answer.

Algorithm 1 of Lang and Sauer nests forward-backward steps around Douglas–Rachford around Hildreth.
It minimises f(β) + g(β) subject to Cβ ≤ b, with f(β) = ½βᵀHβ − qᵀβ and g(β) = Σ l1ⱼ |βⱼ|. For the elastic
net, H = FᵀF + λ(1 − μ)I, q = FᵀΘ and l1 = λμ. Three things make it quicker without moving its fixed point:

- the outer steps carry momentum, which is dropped whenever it points uphill;
- the inner loops start from the last multipliers, and become exact only as the outer steps shrink;
- Hildreth's method sweeps only the rows that have ever been violated, which are kept at the top of C.

The kernels are plain loops because array expressions allocate, and take seconds to compile.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.inputs.values import share
from napari_faith.solver import checks
from napari_faith.solver.active_set import nearest
from napari_faith.system.jit import kernel
from napari_faith.typing import Doubles

_SWEEPS, _PROJECTING_SWEEPS = 200_000, 200
_STATIONARY = 1e-14
_WANTED, _ACCEPTED = 1e-12, 1e-8
_EPSILON = float(np.finfo(float).eps)

# How exact the inner loops are, as a share of the shortest outer step so far. Momentum amplifies their error.
_INNER_SHARE = 0.01


def solve(F: ArrayLike, targets: ArrayLike, C: ArrayLike, b: ArrayLike, lam: float = 1.0, mu: float = 0.5) -> Doubles:
    """Minimise ½‖Fβ − targets‖² + λ((1 − μ)/2 ‖β‖² + μ‖β‖₁) subject to Cβ ≤ b.

    This is Algorithm 1 of Lang and Sauer, "Feature-Adaptive Interactive Thresholding of Large 3D Volumes",
    with momentum. Steps also become small far from the optimum, so the answer is judged by its duality gap
    instead. Where a bounded number of steps leaves the gap open, an active-set method finishes the work.

    It returns the (d,) array β, and raises FaithError if the input is malformed or no β satisfies the constraints.

    Parameters
    ----------
    F, targets
        An (M, d) and an (M,) array.
    C, b
        An (n, d) and an (n,) array, where n may be 0. In b, +inf means no bound.
    lam
        λ > 0, the strength of the penalty.
    mu
        μ between 0 and 1, both excluded: the share of the penalty that drops columns.
    """
    F, targets = checks.data_term(F, targets)
    problem = Problem.scaled(F, targets, *checks.polytope(C, b, F.shape[1]), lam=lam, mu=mu)
    answer = problem.iterate()
    if problem.error(answer) > _WANTED:
        project(np.zeros(F.shape[1]), problem.C, problem.b)  # raises if the polytope is empty
        answer = problem.finish(answer)
    return answer.beta / problem.scales + 0.0  # adding 0 turns -0.0 into 0.0


@dataclass(frozen=True)
class Answer:
    """A solution β, with multipliers y for the constraints and a subgradient s of the 1-norm term."""

    beta: Doubles
    y: Doubles
    s: Doubles


@dataclass(frozen=True)
class Problem:
    """The problem in terms of β · scales, in which the Hessian H has a unit diagonal and C has unit rows.

    One step length then suits all columns, however they were scaled.
    """

    F: Doubles
    targets: Doubles
    ridge: Doubles
    l1: Doubles
    C: Doubles
    b: Doubles
    scales: Doubles
    H: Doubles
    curvatures: Doubles
    axes: Doubles

    @classmethod
    def scaled(cls, F: Doubles, targets: Doubles, C: Doubles, b: Doubles, *, lam: float, mu: float) -> "Problem":
        lam, mu = checks.strength(lam), share("μ (mu)", mu)
        scales = np.sqrt((F**2).sum(axis=0) + lam * (1 - mu))
        F, ridge = F / scales, lam * (1 - mu) / scales**2
        H = F.T @ F + np.diag(ridge)
        # The singular values keep the small curvatures that rounding wipes out of H.
        _, roots, axes = np.linalg.svd(np.vstack([F, np.diag(np.sqrt(ridge))]), full_matrices=False)
        curvatures = np.maximum(roots**2, _EPSILON**2)
        C, b = unit_rows(C / scales, b)
        return cls(F, targets, ridge, lam * mu / scales, C, b, scales, H, curvatures, axes)

    def iterate(self, *, sweeps: int = _SWEEPS) -> Answer:
        """Run Algorithm 1 from β = 0 with steps of length δ, until β is stationary or Hildreth's `sweeps` are spent."""
        q, delta, l1 = self.F.T @ self.targets, 1 / self.curvatures[0], self.l1
        state, y, order = np.zeros((7, len(q))), np.zeros(len(self.b)), np.arange(len(self.b), dtype=float)
        _outer_loop(self.H, q, delta * l1, delta, self.C.copy(), self.b.copy(), order, y, state, _STATIONARY, sweeps)
        # The inner loop works with δg, and Hildreth sees only half of each step.
        return Answer(state[0], 2 / delta * y[order.argsort()], np.clip(state[1] / delta, -l1, l1))

    def finish(self, answer: Answer) -> Answer:
        """Take forward-backward steps in the metric of H, of which the first is exact but for rounding."""
        d, n = len(self.H), len(self.b)
        rows, bounds = np.vstack([np.eye(d), self.C]), np.append(np.zeros(d), self.b)
        low, high = np.append(-self.l1, np.zeros(n)), np.append(self.l1, np.full(n, np.inf))
        best, least, beta = answer, self.error(answer), answer.beta
        # Raising the smallest curvatures shortens a step, but keeps rounding from swamping it.
        for floor in (1e-8, 1e-12, 1e-16) * 4:
            root = self.axes.T / np.sqrt(np.maximum(self.curvatures, floor))
            step = nearest(-self._gradient(beta) @ root, rows @ root, bounds - rows @ beta, low, high)
            if step is None:
                continue
            s, y = np.split(step[1], [d])
            beta = beta + root @ step[0]
            for point in (np.where(np.abs(s) < self.l1 * (1 - 1e-9), 0, beta), beta):
                answer = Answer(point, np.maximum(y, 0), np.clip(s, -self.l1, self.l1))
                if (error := self.error(answer)) <= _WANTED:
                    return answer
                if error < least:
                    best, least = answer, error
        if not least <= _ACCEPTED:
            raise FaithError(
                "The problem is too ill-conditioned to solve in double precision. Raise λ (lam), "
                "or bring the columns of F and C to a similar scale."
            )
        return best

    def error(self, answer: Answer) -> float:
        """Return the larger of the duality gap and the violation of a constraint, each as a share of its scale."""
        beta, y, s = answer.beta, answer.y, answer.s
        residual = self.F @ beta - self.targets
        objective = (residual @ residual + self.ridge @ beta**2) / 2 + self.l1 @ np.abs(beta)
        slack = self.b - self.C @ beta
        magnitude = np.abs(self.C) @ np.abs(beta) + np.abs(self.b)
        rounding = len(beta) * _EPSILON * (magnitude + np.linalg.norm(self.targets))
        imbalance = self.axes @ (self._gradient(beta) + s + y @ self.C)
        gap = (
            (imbalance**2 / self.curvatures).sum() / 2
            + (self.l1 * np.abs(beta) - s * beta).sum()
            + y @ np.maximum(np.abs(slack) - rounding, 0)
        )
        # A row whose terms all vanish at β is measured against the size of β in the caller's units.
        unscaled = np.linalg.norm(self.C * self.scales, axis=1) * np.abs(beta / self.scales).max()
        violation = (-slack - rounding) / (magnitude + 1e-3 * unscaled + 1e-300)
        scale = objective + _EPSILON * (self.targets @ self.targets) + 1e-300
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(violation.max(initial=gap / scale), nan=np.inf))

    def _gradient(self, beta: Doubles) -> Doubles:
        return self.F.T @ (self.F @ beta - self.targets) + self.ridge * beta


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


def project(point: ArrayLike, C: ArrayLike, b: ArrayLike) -> Doubles:
    """Return the x nearest to `point` with Cx ≤ b. Raise FaithError if there is none."""
    start = checks.finite("The point", point)
    if start.ndim != 1:
        raise FaithError(f"The point must be a vector, but its shape is {start.shape}.")
    rows, bounds = unit_rows(*checks.polytope(C, b, len(start)))
    x, count = start.copy(), len(rows)
    size = np.linalg.norm(start) - bounds.min(initial=0)
    if hildreth(x, rows, bounds, np.zeros(count), count, 1e-15 * size, _PROJECTING_SWEEPS) < _PROJECTING_SWEEPS:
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

    Hildreth's method is coordinate ascent on the multipliers y ≥ 0. They are updated in place too, and those of a
    nearby point make a good start. It stops when a sweep moves none of them by more than `tolerance`, and returns the
    number of sweeps made.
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
