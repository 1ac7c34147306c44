import numpy as np
import pytest
from scipy import ndimage

from napari_faith.model.sealing import ADDED, BRIGHT, CLICKED, INSIDE, STEPS, Marks


def sealed(marks):
    marked = Marks(marks.shape)
    marked.of_voxels[:] = marks
    marked.drop_specks()
    marked.plug_pinholes()
    return marked.of_voxels & INSIDE > 0


def wall(axis=0):
    marks = np.full((9, 9, 9), BRIGHT)
    marks[4] |= INSIDE + ADDED
    return np.moveaxis(marks, 0, axis)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("width", [1, 2])
def test_a_bright_pinhole_is_plugged_without_thickening_the_wall(axis, width):
    marks = wall(axis)
    np.moveaxis(marks, axis, 0)[4, 4 : 4 + width, 4 : 4 + width] = BRIGHT
    mask = sealed(marks)
    assert ndimage.label(~mask)[1] == 2
    assert (mask.sum(axis=axis) == 1).all()


def test_a_dark_hole_and_a_wide_one_stay_open():
    dark, wide = wall(), wall()
    dark[:, 4, 4], wide[4, 3:6, 3:6] = 0, BRIGHT
    for marks in (dark, wide):
        assert ndimage.label(~sealed(marks))[1] == 1


def test_a_hole_in_the_global_mask_alone_is_left():
    marks = wall() & ~ADDED
    marks[4, 4, 4] = BRIGHT
    np.testing.assert_array_equal(sealed(marks), marks & INSIDE > 0)


@pytest.mark.parametrize(
    ("row", "stays"),
    [
        ([INSIDE + ADDED], False),
        ([INSIDE + ADDED] * 2, False),
        ([INSIDE + ADDED] * 3, True),
        ([INSIDE + ADDED, INSIDE], True),
        ([INSIDE + ADDED, INSIDE + ADDED + CLICKED], True),
        ([INSIDE], True),
    ],
)
def test_specks(row, stays):
    marks = np.zeros((5, 5, 7), int)
    marks[2, 2, 2 : 2 + len(row)] = row
    assert sealed(marks).sum() == len(row) * stays


def scattered(seed):
    rng = np.random.default_rng(seed)
    inside, bright = (rng.random((14, 15, 44)) < share for share in (rng.uniform(0.05, 0.4), 0.8))
    return inside * (INSIDE + ADDED) + bright * BRIGHT


@pytest.mark.parametrize("seed", range(10))
def test_a_block_with_its_halo_gives_what_the_whole_does(seed):
    marks, halo = np.moveaxis(scattered(seed), 2, seed % 3), STEPS
    whole, part = (np.moveaxis(sealed(m), seed % 3, 0) for m in (marks, marks.take(range(5, 38), seed % 3)))
    np.testing.assert_array_equal(part[halo:-halo], whole[5 + halo : 38 - halo])


@pytest.mark.parametrize("seed", range(10))
def test_only_bright_voxels_near_the_mask_are_added(seed):
    marks = scattered(seed)
    added = sealed(marks) & (marks & INSIDE == 0)
    assert added.any()
    assert (marks[added] & BRIGHT).all()
    assert ndimage.maximum_filter(marks & INSIDE, 3)[added].all()


def test_marks_in_used_memory_have_a_blank_border(monkeypatch):
    monkeypatch.setattr("napari_faith.model.sealing.reused", lambda _, shape, dtype: np.full(shape, 255, dtype))
    marked = Marks((3, 4, 5))
    marked.of_voxels[:] = 0
    assert not marked.bordered.base.any()
