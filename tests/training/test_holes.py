"""Next hole, on walls whose holes are known."""

import numpy as np
import pytest
from scipy import ndimage

from napari_faith.demo import demo_scan
from napari_faith.training.holes import APART, likely_holes

PINHOLE, WIDE, CANAL = (12, 12), (40, 40), (12, 50)


def wall(seed):
    """A wall across x, which is too thin for the threshold in two places and really open in a third."""
    z, y = np.indices((64, 64))
    thickness = np.ones((64, 64))
    for (at_z, at_y), radius, left in ((PINHOLE, 2.5, 0.4), (WIDE, 14, 0.3), (CANAL, 4.5, 0)):
        thickness[np.hypot(z - at_z, y - at_y) <= radius] = left
    density = np.zeros((64, 64, 30))
    density[..., 15] = thickness
    grey = ndimage.gaussian_filter(density, 0.7) * 1000 + np.random.default_rng(seed).normal(0, 15, density.shape)
    return grey, grey > 400, density > 0


@pytest.mark.parametrize("seed", range(6))
def test_narrow_and_wide_holes_are_found_in_any_direction_and_a_real_opening_is_not(seed):
    order, dark = np.roll([0, 1, 2], seed), seed >= 3
    grey, mask, truth = (array.transpose(order) for array in wall(seed))
    holes = likely_holes(-grey if dark else grey, mask, dark=dark)
    assert (truth & ~mask)[tuple(holes.T)].all()
    z, y, _ = holes[:, np.argsort(order)].T
    assert [(np.hypot(z - a, y - b) <= r).any() for (a, b), r in ((PINHOLE, 3), (WIDE, 14), (CANAL, 7))] == [1, 1, 0]
    assert np.hypot(z - WIDE[0], y - WIDE[1]).min() <= 4  # where a seed teaches most
    assert all(np.abs(holes[n] - holes[:n]).max(axis=1).min() >= APART for n in range(1, len(holes)))


def test_a_whole_wall_an_empty_mask_and_a_full_one_have_none():
    grey, mask, truth = wall(0)
    for some in (truth, mask & False, mask | True):
        assert likely_holes(grey, some, dark=False).shape == (0, 3)
    assert not len(likely_holes(grey * np.nan, mask, dark=False))


def test_a_speck_on_a_ridge_is_no_wall():
    grey, mask, _ = wall(0)
    mask[:] = False
    mask[30, 30:33, 15] = True
    assert not len(likely_holes(grey, mask, dark=False))


def test_a_single_slice_has_gaps():
    grey, mask, _ = (array[12:13] for array in wall(0))
    ((_, y, x),) = likely_holes(grey, mask, dark=False)
    assert (abs(y - 12) <= 2, x) == (True, 15)


def test_the_first_on_the_demo_lie_on_its_thin_walls_and_not_on_its_lumps():
    demo = demo_scan()
    mask = demo.volume.array >= demo.threshold
    holes = likely_holes(demo.volume.array, mask, dark=False)[:20]
    assert (demo.truth & ~mask)[tuple(holes.T)].sum() >= 18
