"""Random elastic nets of many awkward kinds, and their solution by an independent QP solver."""

import clarabel
import numpy as np
from scipy import sparse

KINDS = (
    "plain",
    "paper",
    "repeated columns",
    "nearly repeated columns",
    "zero rows and columns",
    "badly scaled",
    "badly scaled paper",
    "small lam",
    "wide",
    "unconstrained",
    "origin outside",
    "cone",
    "equalities",
    "nearly parallel rows",
    "grey values",
    "small integers",
)


def random_problem(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    d, n = rng.integers(2, 14), rng.integers(1, 40)
    rows = rng.integers(1, d + 1) if kind == "wide" else rng.integers(3, 60)
    F, C, b = rng.normal(size=(rows, d)), rng.normal(size=(n, d)), rng.uniform(0, 1, n)
    lam, mu = 10 ** rng.uniform(-2, 1), rng.uniform(0.02, 0.98)
    if kind in ("repeated columns", "small lam") or rng.random() < 0.25:
        F[:, -1] = F[:, 0]
    targets = F @ rng.normal(size=d) * 2 + rng.normal(size=rows)

    if kind == "nearly repeated columns":
        F = F[:, :1] + F * 10 ** rng.uniform(-7, -1)
    if kind == "zero rows and columns":
        F[::2], F[:, 0], C[::3], b[::6] = 0, 0, 0, 0
    if kind.startswith("badly scaled"):
        F *= 10 ** rng.uniform(-4, 4, d)
    if kind in ("small lam", "wide"):
        lam = 10 ** rng.uniform(-10, -3)
    if kind == "unconstrained":
        C, b = C[:0], b[:0]
    if kind in ("origin outside", "equalities"):
        inside = rng.normal(size=d) * 3
        b += C @ inside
        if kind == "equalities":
            E = rng.normal(size=(rng.integers(1, d + 1), d))
            C, b = np.vstack([C, E, -E]), np.concatenate([b, E @ inside, -E @ inside])
    if kind == "cone":
        b[:] = 0
    if kind == "nearly parallel rows":
        spread = 10 ** rng.uniform(-8, -1)
        C, b = F.T @ targets / rows + spread * C, 1 + spread * b
    if kind == "grey values":
        F, targets = np.abs(F) * 10 ** rng.uniform(0, 4, d), targets * 3000
    if kind == "small integers":
        F, targets, C, b, lam, mu = F.round(), targets.round(), C.round(), b.round(), 1.0, 0.5
    if kind in ("paper", "badly scaled paper", "grey values"):
        C, b = np.vstack([-F, F]), np.repeat(rng.uniform(0, 0.8, 2) * np.abs(targets).max(), rows)
    return F, targets, C, b, lam, mu


def objective(beta, F, targets, lam, mu):
    return ((F @ beta - targets) ** 2).sum() / 2 + lam * ((1 - mu) / 2 * beta @ beta + mu * np.abs(beta).sum())


def reference(F, targets, C, b, lam, mu):
    """Clarabel's answer, with β and bounds t ≥ |β| as its variables, in units that suit it."""
    d = F.shape[1]
    size = np.linalg.norm(targets) or 1.0
    unit = size / np.sqrt((F**2).sum(axis=0) + lam)
    G, eye = F * unit / size, np.eye(d)
    P = sparse.block_diag([G.T @ G + np.diag(lam * (1 - mu) * (unit / size) ** 2), 0 * eye])
    q = np.concatenate([-G.T @ targets / size, lam * mu * unit / size**2])
    lengths = np.linalg.norm(C * unit, axis=1)
    keep = lengths > 0
    rows = (C * unit)[keep] / lengths[keep, None]
    A = np.block([[rows, 0 * rows], [eye, -eye], [-eye, -eye]])
    bounds = np.concatenate([b[keep] / lengths[keep], np.zeros(2 * d)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    solver = clarabel.DefaultSolver(sparse.triu(P, format="csc"), q, sparse.csc_matrix(A), bounds, cones, settings)
    return np.array(solver.solve().x[:d]) * unit
