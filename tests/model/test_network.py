"""The network's kernel against NumPy, the tool that trains it, and the weights that were released."""

import hashlib
from importlib import resources

import numpy as np
import pytest
from scipy import ndimage

from napari_faith.features.space import FeatureSpace
from napari_faith.features.tiles import Workspace
from napari_faith.model import network
from napari_faith.model.drawing import Drawing
from napari_faith.volume.regions import whole
from tools.network import descent
from tools.network.__main__ import main
from tools.network.examples import examples, inputs_of
from tools.network.scenes import scene

WEIGHTS = resources.files("napari_faith.model") / "weights"
#: Stored models rely on these. Add a line for a new network, and never change one.
RELEASED = {"walls-1": "fae5f6e2fa6a9473"}


def layers_in(path):
    with np.load(path) as stored:
        return [stored[name] for name in stored]


def windows_of(levels, points):
    tile = FeatureSpace(0.0).staged(levels, whole(levels.shape), network.WINDOW.halo, Workspace())
    return network.Windows(tile, tile.places(points))


def test_released_weights_are_unchanged_and_small():
    files = {path.name.removesuffix(".npz"): path.read_bytes() for path in WEIGHTS.iterdir()}
    assert {name: hashlib.sha256(data).hexdigest()[:16] for name, data in files.items()} == RELEASED
    assert tuple(RELEASED) == network.NAMES
    assert sum(map(len, files.values())) < 2**20


@pytest.mark.parametrize("count", [1, 37, 500])
def test_the_kernel_gives_what_matrix_products_do(count):
    rng = np.random.default_rng(count)
    levels = 200 * ndimage.gaussian_filter(rng.normal(size=(20, 20, 20)), 1) - 20
    windows = windows_of(levels, rng.integers(20, size=(count, 3)))
    expected = descent.outputs(layers_in(WEIGHTS / "walls-1.npz"), inputs_of(windows, Drawing(blur=1.2, peak=30)))[-1][
        :, 0
    ]
    np.testing.assert_allclose(windows.log_odds("walls-1", 1.2, 30), expected, atol=1e-3)


def test_it_does_not_matter_which_way_the_scan_is_turned():
    levels = 30 * (scene(1).grey - 1)
    points = np.random.default_rng(0).integers(48, size=(300, 3))
    turned = windows_of(levels.transpose(2, 0, 1)[::-1], np.c_[47 - points[:, 2], points[:, :2]])
    np.testing.assert_allclose(
        turned.log_odds("walls-1", 1, 30), windows_of(levels, points).log_odds("walls-1", 1, 30), atol=0.02
    )


def test_in_scenes_that_it_has_not_seen_it_mends_a_third_of_the_thresholds_errors():
    rows = np.concatenate([examples(seed) for seed in range(10**6, 10**6 + 20)])
    drawn = descent.outputs(layers_in(WEIGHTS / "walls-1.npz"), rows[:, :-1])[-1][:, 0] > 0
    assert (drawn != rows[:, -1]).mean() < 2 / 3 * rows[:, -1].mean()


def test_the_gradients_are_those_of_the_loss():
    rng = np.random.default_rng(0)
    layers, rows, truth = (
        [rng.normal(size=s) for s in ((4, 5), (6, 1))],
        rng.normal(size=(9, 3)),
        rng.integers(2, size=9),
    )

    def loss():
        return np.logaddexp(0, descent.outputs(layers, rows)[-1][:, 0] * (1 - 2 * truth)).mean()

    for layer, slopes in zip(layers, descent.gradients(layers, rows, truth), strict=True):
        for index in np.ndindex(layer.shape):
            before = loss()
            layer[index] += 1e-6
            assert (loss() - before) / 1e-6 == pytest.approx(slopes[index], abs=1e-4)
            layer[index] -= 1e-6


def test_the_tool_makes_the_same_weights_each_time_and_overwrites_none(tmp_path):
    for name in ("one.npz", "other.npz"):
        main([str(tmp_path / name), "--scenes", "4", "--steps", "50"])
    released = layers_in(WEIGHTS / "walls-1.npz")
    for one, other, like in zip(
        layers_in(tmp_path / "one.npz"), layers_in(tmp_path / "other.npz"), released, strict=True
    ):
        np.testing.assert_array_equal(one, other)
        assert one.shape == like.shape
    with pytest.raises(SystemExit):
        main([str(tmp_path / "one.npz")])
