import numpy as np
import pytest

import napari_faith as faith
from napari_faith.errors import FaithError
from napari_faith.solver import checks, solve
from napari_faith.solver.elastic_net import Problem
from tests.solver.problems import KINDS, objective, random_problem, reference

COUNTEREXAMPLE = {"F": np.eye(2), "targets": [1, 3], "C": [[2, 1]], "b": [0], "lam": 1.0, "mu": 0.5}


def scaled(F, targets, C, b, lam, mu):
    F, targets = checks.data_term(F, targets)
    return Problem.scaled(F, targets, *checks.polytope(C, b, F.shape[1]), lam=lam, mu=mu)


def assert_optimal(beta, F, targets, C, b, lam, mu):
    best = objective(reference(F, targets, C, b, lam, mu), F, targets, lam, mu)
    assert objective(beta, F, targets, lam, mu) <= best + max(1e-7, 1e-10 * best)
    assert (C @ beta - b).max(initial=0) <= 1e-7


def test_only_solve_is_public():
    assert faith.solver.__all__ == ["solve"]


def test_the_counterexample_reaches_the_optimum_that_project_after_shrink_misses():
    naive, delta, normal = np.zeros(2), 2 / 3, np.array([2, 1])
    for _ in range(100):
        x = naive - delta * (1.5 * naive - [1, 3])
        x = np.sign(x) * np.maximum(np.abs(x) - delta / 2, 0)
        naive = x - max(normal @ x, 0) / 5 * normal
    assert naive == pytest.approx([-0.6, 1.2])
    assert solve(**COUNTEREXAMPLE) == pytest.approx([-7 / 15, 14 / 15], abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_matches_an_independent_solver(kind):
    for seed in range(20):
        problem = random_problem(kind, seed)
        assert_optimal(solve(*problem), *problem)


@pytest.mark.parametrize("kind", ["plain", "paper", "repeated columns", "unconstrained"])
def test_algorithm_1_reaches_the_optimum_without_the_finish(kind):
    active = 0
    for seed in range(10):
        arguments = random_problem(kind, seed)
        problem = scaled(*arguments)
        answer = problem.iterate(sweeps=5_000_000)
        assert_optimal(answer.beta / problem.scales, *arguments)
        active += answer.y.any()
    assert active >= 8 or kind == "unconstrained"


@pytest.mark.parametrize("kind", KINDS)
def test_the_finish_reaches_the_optimum_from_the_start(kind):
    for seed in range(10):
        arguments = random_problem(kind, seed)
        problem = scaled(*arguments)
        assert_optimal(problem.finish(problem.iterate(sweeps=0)).beta / problem.scales, *arguments)


@pytest.mark.parametrize("sweeps", [1, 3, 10, 30, 100])
def test_the_gap_never_understates_the_distance_from_the_optimum(sweeps):
    for seed in range(10):
        F, targets, _, _, lam, mu = arguments = random_problem("small lam", seed)
        problem = scaled(*arguments)
        answer = problem.iterate(sweeps=sweeps)
        reached = objective(answer.beta / problem.scales, F, targets, lam, mu)
        best = objective(reference(*arguments), F, targets, lam, mu)
        assert problem.error(answer) >= (reached - best) / reached - 1e-9


@pytest.mark.parametrize(("kind", "seed"), [("cone", 22), ("cone", 26), ("small integers", 50)])
def test_an_optimum_at_the_tip_of_a_cone(kind, seed):
    arguments = random_problem(kind, seed)
    assert_optimal(solve(*arguments), *arguments)


@pytest.mark.parametrize(("C", "b"), [([], []), (np.empty((0, 3)), []), ([[1, 0, 0]], [np.inf]), ([[0, 0, 0]], [0])])
def test_without_constraints_orthogonal_columns_are_just_shrunk(C, b):
    beta = solve(np.eye(3), [4, -2, 0.4], C, b)
    assert beta == pytest.approx([3.5 / 1.5, -1, 0])
    assert beta[2] == 0


def test_nothing_to_fit_gives_the_feasible_point_that_costs_least():
    assert solve(np.zeros((3, 2)), np.zeros(3), [[1, 1]], [0]).tolist() == [0, 0]
    assert solve(np.zeros((3, 2)), np.zeros(3), [[1, 1]], [-2]) == pytest.approx([-1, -1])


@pytest.mark.parametrize("factor", [1e-30, 1e-8, 1e8, 1e30])
def test_the_units_of_the_data_do_not_matter(factor):
    F, targets, C, b, lam, mu = random_problem("paper", 1)
    beta = solve(F * factor, targets * factor, C * factor, b * factor, lam * factor**2, mu)
    assert beta == pytest.approx(solve(F, targets, C, b, lam, mu), abs=1e-8)


def test_the_arguments_are_left_alone():
    arguments = random_problem("paper", 0)
    solve(*arguments)
    for after, before in zip(arguments, random_problem("paper", 0), strict=True):
        np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("margin", [1, 1e-3, 1e-6])
def test_contradicting_constraints_are_refused(margin):
    rng = np.random.default_rng(0)
    for seed in range(8):
        F, targets, C, b, lam, mu = random_problem("plain", seed)
        mix = rng.random(len(b)) * (np.arange(len(b)) < 5)
        with pytest.raises(FaithError, match="contradict"):
            solve(F, targets, np.vstack([C, -mix @ C]), np.append(b, -mix @ b - margin), lam, mu)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"F": [1, 2]}, "F must be a matrix"),
        ({"F": np.empty((0, 2)), "targets": []}, "at least one row"),
        ({"F": [[1, 2], [3]]}, "rectangular"),
        ({"F": np.eye(2) * 1j}, "real numbers"),
        ({"F": [[1, np.nan], [0, 1]]}, "F holds NaN"),
        ({"F": np.eye(2) * 1e200}, "beyond"),
        ({"targets": [1, 2, 3]}, "one number per row of F"),
        ({"targets": [1, np.inf]}, "targets holds"),
        ({"targets": "ab"}, "real numbers"),
        ({"C": [[1, 2, 3]]}, "2 columns"),
        ({"C": None}, "C holds"),
        ({"b": [0, 0]}, "one number per row of C"),
        ({"b": [np.nan]}, "b holds"),
        ({"C": [[0, 0]], "b": [-1]}, "contradict"),
        ({"lam": 0}, "greater than 0"),
        ({"lam": np.nan}, "finite"),
        ({"mu": 0}, "greater than 0"),
        ({"mu": 1}, "between 0 and 1"),
    ],
)
def test_malformed_input_is_refused(change, message):
    with pytest.raises(FaithError, match=message):
        solve(**COUNTEREXAMPLE | change)
