"""Cross-validation on the paper's grid chooses λ and μ."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_faith.inputs.values import share
from napari_faith.solver import checks
from napari_faith.solver.active_set import nearest
from napari_faith.solver.elastic_net import project, solve, unit_rows
from napari_faith.typing import Doubles

MUS = (0.25, 0.33, 0.42, 0.50, 0.58, 0.67, 0.75)
PATH_LENGTH = 16
#: The paper's ε: the smallest λ on the path, as a share of the largest.
PATH_DEPTH = 1e-3
FOLDS = 5


class TunedFit(NamedTuple):
    """The weights β in the caller's units, and the λ and μ of the scaled problem that gave them."""

    beta: Doubles
    lam: float
    mu: float


def fit(
    F: ArrayLike,
    targets: ArrayLike,
    C: ArrayLike,
    b: ArrayLike,
    *,
    lam: float | None = None,
    mu: float | None = None,
    workers: int = 1,
) -> TunedFit:
    """Solve the elastic net with the columns of F and the targets scaled to unit RMS.

    Whichever of λ and μ is not given is chosen by cross-validation, on `workers` threads. The result does not
    depend on their number. A single row cannot be validated, and gets the smallest λ and the middle μ.
    """
    F, targets = checks.data_term(F, targets)
    C, b = checks.polytope(C, b, F.shape[1])
    column_scales, target_scale = _rms(F), _rms(targets)
    F, targets = F / column_scales, targets / target_scale
    C, b = unit_rows(C / column_scales, b / target_scale)

    candidates = grid(F, targets, lam=lam, mu=mu)
    if len(F) == 1 or candidates[..., 0].size == 1:
        chosen = candidates[len(candidates) // 2, -1]
    else:
        project(np.zeros(F.shape[1]), C, b)  # refuses an empty polytope before the search
        errors = validation_errors(F, targets, C, b, candidates, workers=workers)
        chosen = candidates.reshape(-1, 2)[errors.argmin()]
    lam, mu = map(float, chosen)
    return TunedFit(solve(F, targets, C, b, lam, mu) * target_scale / column_scales, lam, mu)


def grid(F: Doubles, targets: Doubles, *, lam: float | None = None, mu: float | None = None) -> Doubles:
    """Return the pairs (λ, μ) to try, with a row for each μ along which λ falls."""
    mus = np.array(MUS if mu is None else [share("μ (mu)", mu)])[:, None]
    if lam is None:
        # Targets at right angles to every column give β = 0 for any λ, but λ must still be positive.
        largest = max(float(np.linalg.norm(F.T @ targets)), 1e-9) / mus
        lams = largest * np.geomspace(1, PATH_DEPTH, PATH_LENGTH)
    else:
        lams = np.array(checks.strength(lam))
    return np.stack(np.broadcast_arrays(lams, mus), axis=-1)


def folds(rows: int) -> list[NDArray[np.int64]]:
    """Return the rows to hold out in turn. They are shuffled, because seeds arrive one structure after another."""
    return np.array_split(np.random.default_rng(0).permutation(rows), min(FOLDS, rows))


def validation_errors(
    F: Doubles, targets: Doubles, C: Doubles, b: Doubles, candidates: Doubles, *, workers: int = 1
) -> Doubles:
    """Return the mean squared error on held-out rows for each candidate. C has rows of length 1."""

    def squared_errors(held_out: NDArray[np.int64]) -> Doubles:
        betas = _grid_fits(np.delete(F, held_out, axis=0), np.delete(targets, held_out), C, b, candidates)
        errors: Doubles = ((betas @ F[held_out].T - targets[held_out]) ** 2).sum(axis=-1)
        return errors

    with ThreadPoolExecutor(max(workers, 1)) as pool:
        total: Doubles = np.sum(list(pool.map(squared_errors, folds(len(F)))), axis=0)
    return np.where(np.isnan(total), np.inf, total / len(F))


def _grid_fits(F: Doubles, targets: Doubles, C: Doubles, b: Doubles, candidates: Doubles) -> Doubles:
    """Return β for each candidate, or NaN where there is none to be found.

    The active-set method finds the same optimum as Algorithm 1, and where constraints are active it is the
    one that can do so hundreds of times between two clicks.
    """
    d = F.shape[1]
    curvatures, axes = np.linalg.eigh(F.T @ F)
    curvatures = np.maximum(curvatures, 1e-12 * curvatures[-1])
    pull, normals = targets @ F @ axes, np.vstack([axes, C @ axes]).T.copy()
    bounds = np.append(np.zeros(d), b)
    low, high = np.zeros(len(bounds)), np.full(len(bounds), np.inf)
    betas = np.full((*candidates.shape[:2], d), np.nan)
    for at in np.ndindex(candidates.shape[:2]):
        lam, mu = candidates[at]
        low[:d], high[:d] = -lam * mu, lam * mu
        # In these units along the Hessian's axes, the smooth part is the squared distance from a point.
        units = (curvatures + lam * (1 - mu)) ** -0.5
        if found := nearest(pull * units, normals.T * units, bounds, low, high):
            betas[at] = axes @ (found[0] * units)
    return betas


def _rms(values: Doubles) -> Doubles:
    """Return the root mean square down the first axis, or 1 where it is 0."""
    rms = np.sqrt((values**2).mean(axis=0))
    return np.where(rms > 0, rms, 1.0)
