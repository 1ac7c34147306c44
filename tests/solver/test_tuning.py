import numpy as np
import pytest

from napari_faith.errors import FaithError
from napari_faith.solver import tuning
from napari_faith.solver.elastic_net import unit_rows
from tests.solver.problems import random_problem, reference


def test_the_grid_is_the_papers():
    grid = tuning.grid(np.eye(2), np.array([3.0, 4.0]))
    assert grid.shape == (7, 16, 2)
    for path, mu in zip(grid, [0.25, 0.33, 0.42, 0.50, 0.58, 0.67, 0.75], strict=True):
        assert path[::-1, 0] == pytest.approx([1e-3 * 5 / mu * 10 ** (k / 15 * 3) for k in range(16)])
        assert (path[:, 1] == mu).all()


@pytest.mark.parametrize("rows", [2, 5, 23])
def test_each_row_is_held_out_once(rows):
    folds = tuning.folds(rows)
    assert sorted(np.concatenate(folds)) == list(range(rows))
    assert [bool(len(fold)) for fold in folds] == [True] * min(rows, 5)


@pytest.mark.parametrize("kind", ["paper", "repeated columns", "origin outside", "wide"])
def test_validation_errors_match_an_independent_solver(kind):
    F, targets, C, b, _, _ = random_problem(kind, 3)
    candidates = tuning.grid(F, targets)[::3, ::5]
    expected = np.zeros(candidates.shape[:2])
    for at in np.ndindex(expected.shape):
        for out in tuning.folds(len(F)):
            beta = reference(np.delete(F, out, 0), np.delete(targets, out), C, b, *candidates[at])
            expected[at] += ((F[out] @ beta - targets[out]) ** 2).sum() / len(F)
    found = tuning.validation_errors(F, targets, *unit_rows(C, b), candidates)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_true_law_is_found_in_the_callers_units():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(200, 4)) * [1e3, 1e-3, 1, 0]
    targets = F @ [2, -3e6, 0, 0] + rng.normal(size=200) * 20
    beta = tuning.fit(F, targets, [], []).beta
    assert beta[:2] == pytest.approx([2, -3e6], rel=0.01)
    assert beta[2:].tolist() == [0, 0]


def test_noise_is_not_fitted():
    rng = np.random.default_rng(0)
    F, targets = rng.normal(size=(40, 13)), rng.normal(size=40)
    assert np.abs(F @ tuning.fit(F, targets, [], []).beta).std() < 0.15


def test_the_constraints_hold_in_the_callers_units():
    F, targets, C, b, _, _ = random_problem("grey values", 0)
    assert (C @ tuning.fit(F, targets, C, b / 10).beta - b / 10).max() == pytest.approx(0, abs=1e-6)


def test_the_number_of_workers_does_not_matter():
    problem = random_problem("paper", 2)[:4]
    one, many = tuning.fit(*problem), tuning.fit(*problem, workers=4)
    assert (one.beta.tolist(), one.lam, one.mu) == (many.beta.tolist(), many.lam, many.mu)


def test_what_is_given_is_kept_and_the_choice_can_be_repeated():
    problem = random_problem("paper", 2)[:4]
    assert tuning.fit(*problem, lam=0.3).lam == 0.3
    assert tuning.fit(*problem, mu=0.9).mu == 0.9
    chosen = tuning.fit(*problem)
    assert tuning.fit(*problem, lam=chosen.lam, mu=chosen.mu).beta.tolist() == chosen.beta.tolist()


def test_one_row_is_fitted():
    found = tuning.fit([[30, 0, 2]], [-100], [], [])
    assert found.beta @ [30, 0, 2] == pytest.approx(-100, rel=0.01)
    assert found.mu == 0.5


@pytest.mark.parametrize(("F", "targets"), [(np.zeros((6, 2)), np.ones(6)), (np.ones((6, 2)), np.zeros(6))])
def test_nothing_to_learn_gives_zero(F, targets):
    assert tuning.fit(F, targets, np.vstack([-F, F]), np.ones(12)).beta.tolist() == [0, 0]


def test_bad_input_is_refused():
    with pytest.raises(FaithError, match="contradict"):
        tuning.fit([[1], [2]], [1, 2], [[1], [-1]], [0, -1])
    with pytest.raises(FaithError, match="between 0 and 1"):
        tuning.fit([[1], [2]], [1, 2], [], [], mu=1)
