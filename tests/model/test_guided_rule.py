"""Trained models with every step at work: the promises of a mask, and whose local corrections they are."""

import json
import pickle
from functools import cache

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

import napari_faith as faith
from benchmarks.quality_scans import SCANS
from benchmarks.quality_user import first_clicks
from napari_faith.model import Model, core_of
from napari_faith.model.corrections import least_amounts

NAMES = ["foam", "cracks", "vessels", "cupping", "shell"]


@cache
def clicked(name, **options):
    scan, rng = SCANS[name](np.random.default_rng(3)), np.random.default_rng(0)
    rim = np.argwhere(scan.global_mask & ~scan.truth | scan.truth & ~np.roll(scan.truth, 1, 0))
    include, twins = np.split(first_clicks(scan, 27), [25])  # no rule can tell these apart, so they are mended
    exclude = np.r_[rng.permutation(rim)[:8], twins]
    model = faith.train(scan.volume, include, exclude, threshold=scan.threshold, dark=scan.dark, **options)
    assert len(core_of(model).corrections.points)
    assert min(model.limits) < model.threshold < max(model.limits)
    return scan.grey, model, model.apply(scan.grey)


@pytest.mark.parametrize(("name", "options"), [*((name, {}) for name in NAMES), ("foam", {"reach": 15})])
def test_any_blocks_give_one_mask(name, options):
    grey, model, mask = clicked(name, **options)
    np.testing.assert_array_equal(model.apply(da.from_array(grey, (31, 45, 37))).compute(), mask)
    rng = np.random.default_rng(0)
    boxes = [tuple(slice(a, b + 1) for a, b in np.sort(rng.integers(0, 88, (3, 2)))) for _ in range(4)]
    for region in [*boxes, np.s_[0:1, 0:88, 0:88], np.s_[40:41, 0:88, 0:88], np.s_[0:88, 0:88, 51:52]]:
        np.testing.assert_array_equal(model.mask_of(grey, region), mask[region])


@pytest.mark.parametrize("name", NAMES)
def test_the_mask_is_the_scan_against_its_threshold_map(name):
    grey, model, mask = clicked(name)
    thresholds = model.threshold_map(grey)
    np.testing.assert_array_equal(mask, grey <= thresholds if model.settings.dark else grey >= thresholds)
    np.testing.assert_array_equal(model.threshold_map(da.from_array(grey, (50, 88, 40))).compute(), thresholds)


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_model_is_the_same(name, tmp_path):
    grey, model, mask = clicked(name)
    model.save(tmp_path / "model.json")
    for again in (faith.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert (again.fingerprint, again.to_dict()) == (model.fingerprint, model.to_dict())
        np.testing.assert_array_equal(again.apply(grey), mask)


def test_a_run_gives_that_mask_in_a_region(tmp_path):
    grey, model, mask = clicked("foam")
    roi = np.s_[9:70, 20:88, 3:61]
    faith.segment(grey, model, tmp_path / "part.tif", roi=roi, workers=2)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "part.tif"), mask[roi])


def test_corrections_and_clicked_voxels_stay_with_their_scan(tmp_path):
    grey, model, mask = clicked("foam")
    np.testing.assert_array_equal(model.apply(grey.astype(">f8")), mask)
    other = grey + np.uint16(1)
    uncorrected = Model.from_dict(model.to_dict() | {"mends": None})
    expected = uncorrected.apply(other)
    assert (expected != model.mask_of(other, np.s_[0:88, 0:88, 0:88])).sum() > 8
    path = tmp_path / "other.tif"
    assert "another scan" in faith.segment(other, model, path).summary()
    assert not faith.segment(grey, model, tmp_path / "same.tif").notes
    for found in (model.apply(other), model.apply(da.from_array(other, 50)).compute(), tifffile.imread(path)):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(model.apply(grey[:30]), uncorrected.apply(grey[:30]))


@pytest.mark.parametrize("seed", range(5))
def test_the_amounts_are_those_of_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    places, descriptors = rng.uniform(0, 2.5, (80, 3)), rng.normal(0, 0.6, (80, 3)).astype(np.float32)
    places, signs, needs = places[places[:, 0].argsort()], rng.choice([-1.0, 1.0], 80), rng.normal(0, 1, 80)
    far = np.minimum(cdist(places, places), 1)
    likeness = (1 - far) ** 4 * (4 * far + 1) * np.exp(-0.5 * cdist(descriptors, descriptors, "sqeuclidean"))
    root = np.linalg.cholesky(likeness * np.outer(signs, signs) + 0.05 * np.eye(80))
    expected, _ = nnls(root.T, np.linalg.solve(root, needs))
    np.testing.assert_allclose(least_amounts(places, descriptors, signs, needs, 0.05), expected, atol=0.02)


def entries(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield from entries(value[key], (*path, key))


@pytest.mark.parametrize("wrong", [None, "", "x", -1, 1e300, 10**400, float("nan"), [], {}, [[]], True], ids=type)
def test_a_damaged_entry_is_refused_or_does_no_harm(wrong):
    grey, model, _ = clicked("foam")
    text = json.dumps(model.to_dict())
    paths = [path for path in entries(json.loads(text)) if path and path[0] in ("drawing", "mends", "padding", "seeds")]
    for *path, last in paths:
        holder = stored = json.loads(text)
        for key in path:
            holder = holder[key]
        holder[last] = wrong
        try:
            damaged = Model.from_dict(stored)
        except faith.FaithError:
            continue
        assert core_of(damaged).for_scan(grey).mask_of(grey, np.s_[40:42, 30:50, 30:50]).max() <= 1


@pytest.mark.parametrize("name", NAMES)
def test_the_draft_of_a_slice_is_nearly_its_mask(name):
    grey, model, mask = clicked(name)
    core = core_of(model)
    assert core.draft_halo[0] <= core.halo[0] - 9
    draft = np.concatenate([core.draft_of(grey, np.s_[z : z + 1, 0:88, 0:88]) for z in range(30, 60)])
    assert (draft != mask[30:60]).sum() <= 0.05 * (mask != core.global_mask(grey))[30:60].sum()
