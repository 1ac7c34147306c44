"""Which voxels are left to the rule, and the even ground that is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_faith as faith
from napari_faith.features.space import FeatureSpace
from napari_faith.features.tiles import Workspace
from napari_faith.model import Model, core_of
from napari_faith.model.drawing import Drawing
from napari_faith.training.guided import fitting
from napari_faith.volume.regions import whole

LIMITS = (-25.0, 4.0)


@pytest.mark.parametrize("changes", [{}, {"least_range": 14.0}, {"least_range": 9.0, "crest": 1.3, "resolved": 0.5}])
@pytest.mark.parametrize("width", [1, 37, 300])
def test_the_candidates_are_the_voxels_that_are_drawn_in_uneven_ground(changes, width):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(14, 31, width)), 1.3)
    levels, space = (noise / noise.std() * 9 - 12).astype(np.float32), FeatureSpace(0.0)
    drawing = Drawing((0.7, 0.9, 1.2), background=-30, middle=-15, **changes)
    halo = drawing.relief.halo
    tile = space.staged(levels, whole(levels.shape), halo, Workspace())
    places, _ = drawing.candidates(tile, LIMITS, tile.array("marks", np.uint8))

    relief = drawing.relief.of(np.pad(levels, np.c_[halo, halo], "reflect")[None], space)
    spans = ndimage.maximum_filter(levels, 3, mode="mirror") - ndimage.minimum_filter(levels, 3, mode="mirror")
    drawn = drawing.draws(relief).reshape(levels.shape) & (spans >= drawing.least_range) | (levels >= 0)
    expected = np.argwhere(drawn & (levels >= LIMITS[0]) & (levels < LIMITS[1]))
    assert 0 < len(expected) < levels.size / 2
    np.testing.assert_array_equal(tile.points(places), expected)


@pytest.fixture(scope="module")
def walls():
    """Bright walls in flesh, at x = 10, 20 and 30, and a faint one at 52."""
    scan = np.full((48, 48, 64), 300.0)
    scan[:, :6], scan[:, 6:, 10:31:10], scan[8:40, 14:40, 52] = 1500, 1200, 480
    scan = ndimage.gaussian_filter(scan, 0.7) + np.random.default_rng(0).normal(0, 6, scan.shape)
    return scan, [(8 + 3 * i, 15 + 2 * i, 10 + 10 * (i % 3)) for i in range(12)]


def test_training_skips_even_ground_and_loses_no_wall_by_it(walls):
    scan, seeds = walls
    model = core_of(faith.train(scan, seeds, threshold=1000))
    assert model.drawing.least_range * model.space.noise > 150
    mask = model.apply(scan)
    assert mask[:, 10:, 10:31:10].all()
    np.testing.assert_array_equal(replace(model, drawing=replace(model.drawing, least_range=0)).apply(scan), mask)


@pytest.mark.parametrize("anchors_show_it", [True, False])
def test_a_click_in_even_ground_adds_its_structure(walls, anchors_show_it, monkeypatch):
    scan, seeds = walls
    if not anchors_show_it:
        monkeypatch.setattr(fitting, "_least_range", lambda *_: 16.0)
    model = core_of(faith.train(scan, [*seeds, (24, 27, 52)], threshold=1000))
    assert (np.ptp(scan[23:26, 26:29, 51:54]) > model.drawing.least_range * model.space.noise) == anchors_show_it
    mask = model.apply(scan)
    assert mask[22:27, 25:30, 52].all()
    assert not mask[22:27, 25:30, [50, 54]].any()


def test_a_model_stored_without_a_least_range_skips_nothing(walls):
    scan, seeds = walls
    stored = faith.train(scan, seeds, threshold=1000).to_dict()
    assert stored["drawing"].pop("least_range") > 0
    model = Model.from_dict(stored)
    assert (core_of(model).drawing.least_range, model.to_dict()) == (0, stored)
