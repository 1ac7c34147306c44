import numpy as np
import pytest

from napari_faith.errors import FaithError
from napari_faith.solver.elastic_net import hildreth, project, unit_rows
from tests.solver.problems import random_problem, reference


def test_a_point_inside_stays():
    assert project([1, -3], [[2, 1]], [0]).tolist() == [1, -3]


def test_a_box_clips():
    box = np.vstack([np.eye(3), -np.eye(3)]), np.ones(6)
    assert project([5, 0.5, -2], *box) == pytest.approx([1, 0.5, -1])


def test_the_sweeps_find_the_nearest_point_and_not_just_a_feasible_one():
    # Projecting onto one half-plane after the other would stop at (0.5, -0.5).
    x, y = np.array([1.0, 3.0]), np.zeros(2)
    assert hildreth(x, *unit_rows(np.array([[0.0, 1], [1, 1]]), np.zeros(2)), y, 2, 1e-14, 1000) < 1000
    assert x == pytest.approx([0, 0], abs=1e-12)
    assert y == pytest.approx([2, 2**0.5])


@pytest.mark.parametrize("kind", ["plain", "cone", "origin outside", "equalities", "nearly parallel rows"])
def test_matches_an_independent_solver(kind):
    for seed in range(10):
        _, _, C, b, _, _ = random_problem(kind, seed)
        point = np.random.default_rng(seed).normal(size=C.shape[1]) * 5
        found, expected = project(point, C, b), reference(np.eye(len(point)), point, C, b, 1e-14, 0.5)
        assert (C @ found - b).max() <= 1e-9
        assert np.linalg.norm(found - point) <= np.linalg.norm(expected - point) + 1e-8


def test_an_empty_polytope_is_refused():
    with pytest.raises(FaithError, match="contradict"):
        project([0, 0], [[1, 0], [0, 1], [-1, -1]], [0, 0, -1])
