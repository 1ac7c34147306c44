import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_faith import FaithError, Geometry
from napari_faith.volume.view import CAMERAS, View

GEOMETRIES = [
    Geometry(),
    Geometry((2, 1, 0.5), "mm", (5, -6, 7), ((1, 0, 0), (0, -1, 0), (0, 0, 1))),
    Geometry((1, 3, 1), "mm", direction=((0, 1, 0), (0, 0, 1), (-1, 0, 0))),
    Geometry((2, 1, 1), direction=tuple(map(tuple, Rotation.from_rotvec((0.2, 0.1, -0.3)).as_matrix()))),
]


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("seed", range(5))
def test_three_points_lie_level_and_on_their_sides_and_nothing_is_mirrored_or_stretched(geometry, seed):
    nose, left, right = points = np.random.default_rng(seed).uniform(0, 100, (3, 3))
    frame = View.through(nose, left, right, geometry).frame(geometry, (100,) * 3)
    (up, back, side), size = frame.places(points).T, np.ptp(frame.places(points))
    assert np.ptp(up) < 0.06 * size  # as an axis within 3° is taken instead
    assert back[0] < back[1] == pytest.approx(back[2], abs=0.06 * size)
    assert side[1] > side[2]
    turn = frame.matrix[:3, :3] @ np.linalg.inv(geometry.affine[:3, :3])
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-9)
    assert np.linalg.det(turn) == pytest.approx(1)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_without_a_front_the_scans_own_axes_serve_and_it_stays_in_its_place(geometry):
    frame = View().frame(geometry, (4, 5, 6))
    assert (frame.is_turned, frame.is_oblique, frame.is_cropped) == (False, False, False)
    np.testing.assert_allclose(frame.geometry.affine, geometry.affine, atol=1e-9)
    assert sorted(frame.grid()[0]) == [4, 5, 6]


def test_a_front_near_an_axis_of_the_scan_is_that_axis():
    assert View.facing((0.02, 1, 0.03), (0.03, -0.02, -1), Geometry()) == View((0, 1, 0), (0, 0, -1))
    assert View.facing((0, 1, 0.1), (0, 0.1, -1), Geometry()).frame(Geometry(), (9, 9, 9)).is_oblique


def test_from_the_front_the_specimens_left_is_on_the_right():
    np.testing.assert_array_equal(CAMERAS["front"].axes, [(-1, 0, 0), (0, 0, 1), (0, 1, 0)])
    assert [np.linalg.det(camera.axes) for camera in CAMERAS.values()] == pytest.approx([1] * 7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: View.through((0, 0, 0), (1, 1, 1), (3, 3, 3), Geometry()), "one line"),
        (lambda: View.through((0, 0, 0), (1, 1, 1), (1, 1, 1), Geometry()), "one line"),
        (lambda: View((1, 0, 0), (1, 0, 0)), "square"),
        (lambda: View((np.nan, 0, 0), (0, 1, 0)), "length 1"),
        (lambda: View(crop=((0, 1), (0.5, 0.5), (0, 1))), "three spans"),
    ],
)
def test_what_is_no_view_is_refused(make, message):
    with pytest.raises(FaithError, match=message):
        make()
