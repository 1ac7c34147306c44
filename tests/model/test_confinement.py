import numpy as np
import pytest

from napari_faith.model.confinement import Confinement
from tests.model.models import model_of, noisy

SHAPE = (10, 14, 40)
VOXELS = np.argwhere(np.ones(SHAPE))
INCLUDE, EXCLUDE = [[0, 0, 0], [5, 7, 20]], [[9, 3, 38]]


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize(
    ("boxes", "reach"),
    [
        ([((2, 5), (3, 9), (4, 30))], None),
        ([((-5, 3), (-1, 99), (30, 10**30)), ((1, 6), (2, 3), (0, 35))], None),
        ([((50, 60), (0, 9), (0, 9)), ((-9, -2), (0, 9), (0, 9))], None),
        ([], 0.5),
        ([], 5),
        ([], 3**0.5),
        ([], 1e200),
        ([((0, 2), (9, 14), (0, 40))], 2.5),
    ],
    ids=str,
)
def test_the_threshold_adapts_inside_and_is_global_outside(boxes, reach, dark):
    inside = np.zeros(len(VOXELS), bool)
    for box in boxes:
        inside |= [all(a <= i < b for i, (a, b) in zip(voxel, box, strict=True)) for voxel in VOXELS.tolist()]
    if reach:
        inside |= np.linalg.norm(VOXELS[:, None] - (INCLUDE + EXCLUDE), axis=2).min(axis=1) <= reach
    model = model_of(boxes=boxes, reach=reach, include=INCLUDE, exclude=EXCLUDE, dark=dark)
    confinement = Confinement.of(model.settings, np.array(INCLUDE + EXCLUDE))
    np.testing.assert_array_equal(confinement.holds(VOXELS), inside)

    scan, free, inside = noisy(SHAPE), model_of(dark=dark), inside.reshape(SHAPE)
    plain = scan <= 100 if dark else scan >= 100
    np.testing.assert_array_equal(model.apply(scan), np.where(inside, free.apply(scan), plain))
    np.testing.assert_array_equal(model.threshold_map(scan), np.where(inside, free.threshold_map(scan), 100))


def test_a_part_of_the_scan_is_confined_by_its_place_in_the_whole():
    scan, model = noisy(SHAPE), model_of(reach=4, include=INCLUDE)
    found = model.mask_of(scan[1:, 2:, 10:], np.s_[2:7, 2:10, 2:28], origin=(1, 2, 10))
    np.testing.assert_array_equal(found, model.apply(scan)[3:8, 4:12, 12:38])
