"""The paper's method, against the same problem put together by hand."""

import numpy as np
import pytest
from scipy import ndimage

import napari_faith as faith
from napari_faith.training.paper import minimum_cross_entropy

THRESHOLD = 900


@pytest.fixture(scope="module")
def scan():
    grey = np.zeros((24, 30, 30))
    grey[..., 8] = np.linspace(600, 1400, 30)
    grey[:, 20, 20] = 2500
    grey[..., 26:] = 2000
    return (ndimage.gaussian_filter(grey, 0.7) + np.random.default_rng(0).normal(100, 4, grey.shape)).astype("u2")


SEEDS = np.array([*([z, z + 2, 8] for z in range(3, 21, 2)), *([z, 20, 20] for z in range(4, 20, 4))])


def test_a_weak_penalty_gives_the_least_squares_fit_to_the_cross_entropy_thresholds(scan):
    model = faith.train(scan, SEEDS, threshold=THRESHOLD, method="paper", lam=1e-9, mu=0.5)
    assert (model.size, list(model.weights)) == (5, ["ridge", "tube"])
    windows = np.array([scan[z - 2 : z + 3, y - 2 : y + 3, x - 2 : x + 3] for z, y, x in SEEDS])
    targets = np.array([minimum_cross_entropy(window, floor=0) for window in windows]) - THRESHOLD
    features = model.space.features(windows, ["ridge", "tube"], {})
    fitted = features @ np.linalg.lstsq(features, targets)[0] + THRESHOLD
    assert fitted.min() > 0
    np.testing.assert_allclose(model.threshold_map(scan)[*SEEDS.T], fitted, rtol=1e-3)


def test_no_seed_gets_a_threshold_below_zero(scan):
    seeds = np.array([*([z, 3, 8] for z in range(3, 21)), [12, 27, 8]])
    model = faith.train(scan, seeds, threshold=THRESHOLD, method="paper", lam=1e-9, mu=0.5)
    assert model.threshold_map(scan)[*seeds.T].min() == pytest.approx(0, abs=0.1)


def test_cross_validation_finds_the_wall_and_the_border_is_zero(scan):
    mask = faith.train(scan, SEEDS, threshold=THRESHOLD, method="paper").apply(scan)
    assert mask[2:-2, 12:-2, 8].all()
    assert mask.sum() == mask[2:-2, 2:-2, 2:-2].sum()


@pytest.mark.parametrize("method", ["paper", "guided"])
def test_the_chosen_penalty_is_kept_and_gives_the_same_model_again(scan, method):
    model = faith.Model.from_dict(faith.train(scan, SEEDS, threshold=THRESHOLD, method=method).to_dict())
    assert model.settings.lam is model.settings.mu is None  # so that the next seed has them chosen afresh
    again, stronger = (
        faith.train(scan, SEEDS, threshold=THRESHOLD, method=method, lam=factor * model.lam, mu=model.mu)
        for factor in (1, 5)
    )
    assert again.weights == model.weights != stronger.weights
    assert (stronger.lam, faith.Model.plain(THRESHOLD).lam) == (5 * model.lam, None)
