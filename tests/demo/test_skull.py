import numpy as np
import pytest
from scipy import ndimage

from napari_faith.demo import demo_scan


@pytest.fixture(scope="module")
def demo():
    return demo_scan()


def test_is_the_same_uint16_scan_every_time(demo):
    assert (demo.volume.shape, demo.volume.dtype, demo.volume.unit) == ((96, 160, 160), np.uint16, "mm")
    again = demo_scan()
    np.testing.assert_array_equal(again.volume.array, demo.volume.array)
    np.testing.assert_array_equal(again.include, demo.include)


def test_the_global_threshold_leaves_the_skull_open(demo):
    def leaks(mask):
        air, _ = ndimage.label(mask == 0)
        return air[0, 0, 0] == air[48, 100, 40]

    assert leaks(demo.volume.array >= demo.threshold)
    assert not leaks(demo.truth)


def test_a_threshold_that_takes_the_include_seeds_takes_the_exclude_seeds_too(demo):
    scan = demo.volume.array
    assert scan[*demo.include.T].max() < scan[*demo.exclude.T].min()
    assert scan[*demo.exclude.T].max() < demo.threshold


def test_the_seeds_are_right_and_many_lie_in_the_middle_slice(demo):
    assert demo.truth[*demo.include.T].all()
    assert not demo.truth[*demo.exclude.T].any()
    assert (demo.include[:, 0] == 48).sum() >= 6
    assert (demo.exclude[:, 0] == 48).sum() >= 2
