import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from napari_faith.gui import compat
from tests.gui.user import mouse, wait_until


@pytest.fixture
def wall(user):
    scan = np.random.default_rng(0).normal(4000, 300, (12, 40, 60))
    scan[..., 20] += 12_000
    scan[..., 50:] += 30_000
    user.begin(scan)
    return user


def test_a_shaky_stroke_lays_seeds_on_the_wall_and_is_one_step_to_undo(wall):
    user = wall
    user.seed("include")
    user.stroke((6, 4, 21), (6, 14, 19), (6, 24, 21), (6, 34, 19))
    first = user.session.seeds
    z, y, x = np.transpose(first.include)
    assert (set(z), set(x), len(y)) == ({6}, {20}, 8)
    assert np.diff(y).max() <= 6
    assert user.viewer.layers["Include seeds"].data.tolist() == list(map(list, first.include))
    assert (user.shown()[:, 20] == 2).all()

    user.seed("exclude")
    user.stroke((6, 30, 30), (6, 30, 40), (6, 45, 40), (6, 30, 30))  # out of the scan, and back to its start
    assert len(user.session.seeds.exclude) > 5
    assert user.session.seeds.exclude[:3] == ((6, 30, 30), (6, 30, 34), (6, 30, 38))
    assert all(map(user.session.scan.holds, user.session.seeds.exclude))
    user.key("Ctrl+Z")
    assert user.session.seeds == first
    user.key("Ctrl+Z")
    assert not user.session.seeds

    user.viewer.dims.order = (1, 0, 2)
    user.seed("include")
    user.stroke((1, 9, 21), (5, 9, 21), (10, 9, 19))
    assert {point[1:] for point in user.session.seeds.include} == {(9, 20)}


def test_a_stroke_does_not_pan_but_space_and_the_other_buttons_do(wall):
    user, camera, path = wall, compat.camera(wall.viewer), [(200, 200), (230, 190), (260, 180)]
    user.canvas.setUpdatesEnabled(True)  # napari learns of a pan when it draws
    user.seed("exclude")
    for button in (Qt.MouseButton.RightButton, Qt.MouseButton.MiddleButton):
        before = user.pixel((6, 9, 9))
        mouse(user.canvas, *path, using=button)
        assert np.subtract(user.pixel((6, 9, 9)), before) == pytest.approx((60, -20), abs=0.5)
        mouse(user.canvas, path[0], using=button)
    user.seed("keep")
    before = user.pixel((6, 9, 9))
    mouse(user.canvas, *path[::-1])
    assert np.subtract(user.pixel((6, 9, 9)), before) == pytest.approx((-60, 20), abs=0.5)
    user.seed("exclude")
    centre = camera.center
    QTest.keyPress(user.canvas, Qt.Key.Key_Space)
    mouse(user.canvas, *path[::-1])
    wait_until(lambda: camera.center != pytest.approx(centre, abs=1), 20)
    QTest.keyRelease(user.canvas, Qt.Key.Key_Space)
    user.settle()
    assert not user.session.seeds.points
    QTest.qWait(100)
    centre = camera.center
    mouse(user.canvas, *path)
    user.settle()
    QTest.qWait(100)
    assert user.session.seeds.exclude
    assert camera.center == pytest.approx(centre)
