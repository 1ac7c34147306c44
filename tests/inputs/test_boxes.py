"""One syntax serves where the threshold adapts and the region of a run."""

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.inputs.boxes import box_text, parse_box, region_of
from napari_faith.inputs.settings import Settings

SHAPE = (9, 20, 30)
SPELLINGS = [
    "2:5,:7,3:",
    " 2 : 5, 0:7, 3:30",
    np.s_[2:5, :7, 3:],
    [(2, 5), (None, 7), (3.0, None)],
    ["2:5", ":7", "3:"],
]


@pytest.mark.parametrize("given", [*SPELLINGS, np.array([(2, 5), (0, 7), (3, 30)])], ids=str)
def test_each_spelling_means_what_it_does_in_numpy(given):
    voxels = np.arange(np.prod(SHAPE)).reshape(SHAPE)
    (box,) = Settings(1, boxes=[given]).boxes
    for region in (region_of(given, SHAPE), tuple(slice(*span) for span in box)):
        np.testing.assert_array_equal(voxels[region], voxels[2:5, :7, 3:])
    assert parse_box(box_text(box)) == box


@pytest.mark.parametrize(
    "given", ["", "1:2,3:4", "1,2,3", "a:b,:,:", "1:2:3,:,:", "4:4,:,:", 7, np.s_[::2, :, :]], ids=str
)
def test_both_refuse_alike(given):
    with pytest.raises(faith.FaithError) as as_region:
        region_of(given, SHAPE)
    with pytest.raises(faith.FaithError) as as_box:
        Settings(1, boxes=[given])
    assert str(as_box.value) == str(as_region.value)


def test_a_drawn_box_may_start_outside_the_scan_and_between_voxels():
    assert Settings(1, boxes=[((-4, 5.7), (0.5, 7), (3, 99))]).boxes == (((-4, 5), (0, 7), (3, 99)),)


def test_an_open_box_is_saved_and_reaches_the_end_of_the_scan(demo_folder, tmp_path):
    scan, masks = faith.open_volume(demo_folder / "scan.tif"), []
    for number, box in enumerate((":,80:,:", "0:96,80:160,0:160")):
        path = tmp_path / f"{number}.json"
        options = ["--seeds", demo_folder / "seeds.csv", "--threshold", 22_000, "-o", path]
        assert main(["train", str(scan.path), "--box", box, *map(str, options)]) == 0
        masks.append(faith.load_model(path).apply(scan.array[...]))
    np.testing.assert_array_equal(*masks)
    changed = masks[0] != (scan.array[...] >= 22_000)
    assert (changed[:, :80].any(), changed[:, 80:].any()) == (False, True)
