import clarabel
import numpy as np
import pytest
from scipy import sparse

from napari_faith.solver.hinge import fit_hinge

KINDS = ("plain", "separable", "repeated columns", "bounded", "free rows", "few seeds among anchors")


def random_problem(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, d = rng.integers(20, 150), rng.integers(2, 12)
    rows, margins, costs = rng.normal(size=(n, d)), rng.uniform(-1, 3, n), rng.uniform(0.1, 1, n)
    scatter = 0 if kind == "separable" else 1
    rows *= np.sign(rows @ rng.normal(size=d) + scatter * rng.normal(size=n))[:, None]
    lower, upper = np.full(d, -np.inf), np.full(d, np.inf)
    if kind == "repeated columns":
        rows[:, -1], rows[:, 1:-1:3] = rows[:, 0], 0
    if kind == "bounded":
        lower, upper = -rng.choice([0, 0.2, np.inf], d), rng.choice([0, 0.2, np.inf], d)
    if kind == "free rows":
        costs[::2] = 0
    if kind == "few seeds among anchors":
        margins[:4], costs[:4], margins[4:] = 20, 10, margins[4:] - 5
    lam, mu = 10 ** rng.uniform(-3, 0.5), rng.uniform(0.05, 0.95)
    return {
        "rows": rows,
        "margins": margins,
        "costs": costs,
        "lam": lam,
        "mu": mu,
        "lower": lower,
        "upper": upper,
    }


def objective(w, rows, margins, costs, lam, mu, **_):
    gaps = np.maximum(margins - rows @ w, 0)
    penalty = lam * ((1 - mu) / 2 * w @ w + mu * np.abs(w).sum())
    return costs @ np.where(gaps <= 1, gaps**2 / 2, gaps - 0.5) + penalty


def reference(rows, margins, costs, lam, mu, lower, upper):
    """Clarabel's w. Its other variables are t ≥ |w|, and each gap split into u, at u²/2, and v ≥ 0, at v."""
    n, d = rows.shape
    D, N = sparse.eye(d), sparse.eye(n)
    P = sparse.diags(np.concatenate([np.full(d, lam * (1 - mu)), np.zeros(d), costs, np.zeros(n)]))
    q = np.concatenate([np.zeros(d), np.full(d, lam * mu), np.zeros(n), costs])
    blocks = [[-rows, None, -N, -N], [None, None, None, -N], [D, -D, None, None], [-D, -D, None, None]]
    A = sparse.bmat([*blocks, [D, None, None, None], [-D, None, None, None]], "csr")
    b = np.concatenate([-margins, np.zeros(n + 2 * d), upper, -lower])
    A, b = A[np.isfinite(b)].tocsc(), b[np.isfinite(b)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    solver = clarabel.DefaultSolver(P.tocsc(), q, A, b, [clarabel.NonnegativeConeT(len(b))], settings)
    return np.array(solver.solve().x[:d])


@pytest.mark.parametrize("kind", KINDS)
def test_matches_an_independent_solver(kind):
    for seed in range(10):
        problem = random_problem(kind, seed)
        best = objective(reference(**problem), **problem)
        exact = fit_hinge(**problem, tolerance=1e-12)
        assert objective(exact, **problem) == pytest.approx(best, rel=1e-6)
        assert ((problem["lower"] - 1e-12 <= exact) & (exact <= problem["upper"] + 1e-12)).all()
        # As training calls it: in single precision, with the default tolerance.
        quick = fit_hinge(**problem | {"rows": problem["rows"].astype(np.float32)})
        assert objective(quick, **problem) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_any_start_leads_to_the_same_optimum_and_is_left_alone(kind):
    problem = random_problem(kind, 0)
    start = np.full(len(problem["lower"]), -30.0)
    found = fit_hinge(**problem, start=start, tolerance=1e-12)
    assert found == pytest.approx(reference(**problem), abs=1e-3)
    assert (start == -30).all()


@pytest.mark.parametrize(
    "change",
    [{"lam": 1e6}, {"margins": -1}, {"costs": 0}, {"rows": 0}],
    ids=lambda change: next(iter(change)),
)
def test_with_nothing_to_gain_every_weight_is_exactly_zero(change):
    problem = random_problem("plain", 0)
    problem |= {name: problem[name] * 0 + value for name, value in change.items()}
    assert not fit_hinge(**problem).any()
