from pathlib import Path

import numpy as np
import pytest

from tests.gui.scans import INCLUDE, SCAN, trained
from tests.run.scenes import overlaid, voxels

AIR, BONE = (6, 2, 77), tuple(np.argwhere(SCAN >= 33_000)[0].tolist())


def paint(user, *strokes):
    layer = user.controller.results.masks[-1].layer
    layer.brush_size = 1
    for voxel, label in strokes:
        layer.paint(voxel, label)
    user.settle()
    return layer


def test_a_run_asks_first_and_the_paint_is_saved_or_discarded(started):
    user, segment = started, started.widget.run_bar.segment
    user.press(segment)
    first = paint(user, (AIR, 1))
    user.seed("include", *INCLUDE)
    user.press(segment)
    assert "will not have what you painted on “scan-mask (out of date)”" in user.told
    user.press("Save a copy first")
    user.press("Replace it")
    assert np.array_equal(voxels("scan-mask-painted.tif"), first.data)
    assert np.array_equal(voxels("scan-mask.tif"), trained().apply(SCAN))
    assert first in user.viewer.layers

    second = paint(user, (AIR, 1))
    user.press(segment)
    user.press("Discard it")
    assert second in user.viewer.layers  # until there is a new one
    user.press("Replace it")
    assert second not in user.viewer.layers
    assert "What you painted" not in user.told
    user.press(segment)
    assert "already exists" in user.told


@pytest.mark.parametrize("then", ["reorder", "remove"])
def test_paint_is_carried_over_to_its_own_material(started, then):
    user, segment, panel = started, started.widget.run_bar.segment, started.widget.materials
    user.add_material("dense", 33_000)
    user.type(user.widget.run.output, "labels.seg.nrrd")
    user.press(segment)
    old = paint(user, (AIR, 2), (BONE, 0))
    user.press(panel.earlier if then == "reorder" else panel.remove)
    user.press(segment)
    user.press("Carry it over")
    user.press("Replace it")
    right = overlaid([SCAN >= 33_000, SCAN >= 22_000][then == "remove" :])
    right[AIR], right[BONE] = then == "reorder", 0
    assert np.array_equal(user.controller.results.masks[-1].layer.data, right)
    assert (old in user.viewer.layers) == ("1 painted voxel found no place" in user.told) == (then == "remove")
    user.press("Save a copy")
    assert np.array_equal(voxels(Path("labels-painted.seg.nrrd")), right)


def test_a_new_dock_knows_the_mask_and_its_paint_unless_that_is_undone(started):
    user = started
    user.press(user.widget.run_bar.segment)
    layer = user.viewer.layers["scan-mask"]
    user.close_widget()
    layer.paint(AIR, 1)
    user.type(user.open_widget().threshold.value, 23_000)
    assert (layer.name, "What you painted" in user.told) == ("scan-mask (out of date)", True)
    user.press(user.widget.run_bar.segment)
    assert "will not have what you painted" in user.told
    layer.undo()
    user.press(user.widget.run_bar.segment)
    assert "already exists" in user.told
    user.viewer.layers.remove(layer)
    assert "What you painted" not in user.told
