"""The constrained elastic net, solved until its duality gap proves the answer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.inputs.values import share
from napari_faith.solver import checks
from napari_faith.solver.active_set import nearest
from napari_faith.solver.hildreth import project, unit_rows
from napari_faith.solver.nested import forward_backward
from napari_faith.typing import Doubles

_SWEEPS = 200_000
_STATIONARY = 1e-14
_WANTED, _ACCEPTED = 1e-12, 1e-8
_EPSILON = float(np.finfo(float).eps)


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
        """Run the paper's Algorithm 1."""
        q, delta = self.F.T @ self.targets, 1 / self.curvatures[0]
        return Answer(
            *forward_backward(self.H, q, self.l1, delta, self.C, self.b, tolerance=_STATIONARY, sweeps=sweeps)
        )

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
