from dataclasses import replace

import numpy as np
import pytest

from napari_faith.features import describe
from napari_faith.features.catalogue import OF_WINDOW
from napari_faith.features.space import FeatureSpace, WeightedSum
from napari_faith.features.tiles import EVERY_LEVEL, Workspace
from napari_faith.volume.regions import whole
from tests.features import reference

NAMES = list(OF_WINDOW)
SPACE = FeatureSpace(threshold=226.0, size=5, inner_size=3, noise=7.0, floor=-90.0)
RATIOS = ("planarity", "linearity", "flat", "bias")


def structures(space, count=32):
    """Walls, fibres, blobs and steps, bright and dark, at random angles, with and without noise."""
    rng = np.random.default_rng(0)
    reach = np.array(reference.radius(space.size, space.aspect))
    places = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) * space.aspect / (space.size / 6)
    windows = []
    for k in range(count):
        turned = (places + rng.normal(0, 0.3, 3)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        shape = np.exp(-(turned[..., : k % 4] ** 2).sum(axis=-1) / 2) if k % 4 else np.tanh(turned[..., 0])
        windows.append(100 + (-1) ** (k // 4) * 400 * shape + k // 8 * 10 * rng.normal(size=shape.shape))
    return np.array(windows)


def by_name(window, space=SPACE):
    return dict(zip(NAMES, space.features(window[None], NAMES, {})[0], strict=True))


def assert_as_defined(windows, space):
    found, rows = space.features(windows, NAMES, {}), [reference.features(w, space) for w in windows]
    assert set(rows[0]) == set(NAMES)
    for name, column in zip(NAMES, found.T, strict=True):
        # In float32, two eigenvalues that nearly meet are known to only half the digits.
        tolerance = 2e-3 if name.endswith(RATIOS) else 0.02 * space.noise
        np.testing.assert_allclose(column, [row[name] for row in rows], atol=tolerance, err_msg=name)
    return found


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("aspect", [(1.0, 1.0, 1.0), (1.567, 1.0, 1.0), (1.0, 5.0, 2.0)])
@pytest.mark.parametrize(("size", "inner_size"), [(3, 3), (5, 3), (7, 5), (9, 5), (11, 7)])
def test_every_feature_matches_its_definition(size, inner_size, aspect, dark):
    space = replace(SPACE, size=size, inner_size=inner_size, aspect=aspect, dark=dark)
    found = assert_as_defined(structures(space), space)
    assert found.any(axis=0).all(), "a feature that is always 0 has not been tested"


def test_the_largest_window_matches_too():
    space = replace(SPACE, size=51, inner_size=25)
    assert_as_defined(structures(space, 3), space)


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", ">u2", "i4", ">u8", "f2", ">f4", ">f8"])
def test_any_type_in_either_byte_order(dtype):
    assert_as_defined(structures(SPACE, 12).clip(0, 255).astype(dtype), SPACE)


def test_nan_counts_as_the_background():
    windows = structures(SPACE, 12)
    windows[np.random.default_rng(0).random(windows.shape) < 0.1] = windows[0] = np.nan
    assert_as_defined(windows, SPACE)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"), [("u2", 1, 60_000), ("i4", 1, 2e9), ("f4", 1e-20, 0), ("f8", 1e30, 1e36)]
)
def test_no_digits_are_lost_to_the_scans_offset_or_scale(dtype, scale, offset):
    space = replace(SPACE, threshold=226 * scale + offset, noise=7.0 * scale)
    assert_as_defined((structures(space, 12) * scale + offset).astype(dtype), space)


def test_a_quadratic_is_fitted_exactly():
    z, y, x = np.indices((5, 5, 5)) - 2
    found, sigma = by_name(3 * y + 4 * x - 50 * z**2 - 10 * y**2 + 2 * x**2), 5 / 6
    assert [found[f"curve{k}"] / sigma**2 for k in range(3)] == pytest.approx([-100, -20, 4], abs=0.01)
    assert [found["sheet"] / sigma**2, found["tube"] / sigma**2] == pytest.approx([80, 16], abs=0.01)
    assert found["edge"] == pytest.approx(5 * sigma, abs=0.01)


@pytest.mark.parametrize("value", [226, 0, 65535])
def test_a_constant_window_has_no_shape(value):
    found = by_name(np.full((5, 5, 5), value, np.uint16))
    assert [found[name] for name in ("mean", "smooth", "min", "max")] == pytest.approx([value - 226] * 4)
    assert [found[name] for name in ("edge", "ridge", "tube", "planarity")] == pytest.approx([0] * 4, abs=0.05)
    assert (found["std"], found["flat"]) == (0, 1)


@pytest.mark.parametrize("value", [np.inf, -np.inf, 3e38])
def test_an_absurd_voxel_leaves_every_feature_finite(value):
    window = structures(SPACE, 2)[1].astype(np.float32)
    window[2, 1, 2] = value
    assert np.isfinite(list(by_name(window).values())).all()


def test_a_feature_depends_neither_on_other_windows_nor_on_other_features():
    windows = np.random.default_rng(0).normal(200, 50, (600, 5, 5, 5))
    together = SPACE.features(windows, NAMES, {})
    np.testing.assert_array_equal(SPACE.features(windows[::-7], NAMES[::-1], {}), together[::-7, ::-1])
    for column, name in enumerate(NAMES):
        np.testing.assert_array_equal(SPACE.features(windows[:3], [name], {})[:, 0], together[:3, column])
    assert SPACE.features(windows[:0], NAMES, {}).shape == (0, len(NAMES))


def test_each_feature_has_words_of_its_own():
    assert len({describe(name) for name in NAMES}) == len(NAMES)


@pytest.mark.parametrize("weights", [{"smooth": 2.0}, {"inner_smooth": -1.0}, {"smooth": 0.3, "inner_smooth": 0.7}])
def test_smoothing_alone_gives_the_same_bits_in_a_whole_tile_as_at_single_voxels(weights):
    space, scan = FeatureSpace(0.0, size=11, inner_size=5), np.random.default_rng(0).normal(size=(6, 7, 19))
    summed = WeightedSum(space, weights, {})
    tile = space.staged(scan, whole(scan.shape), summed.halo, Workspace())
    singly = summed.at(tile, tile.places(np.argwhere(np.ones(scan.shape))))
    np.testing.assert_array_equal(summed.over(tile, EVERY_LEVEL).ravel(), singly)
