import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.run import read_record, repeat
from tests.run.scenes import CLEAN_UP, voxels


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif", "mask"])
def test_the_record_says_all_that_is_needed_to_repeat_the_run(scan, model, name, tmp_path):
    scan.astype(">u2").tofile("scan.raw")
    volume = faith.open_volume("scan.raw", shape=scan.shape, dtype="uint16", byte_order="big", spacing=2)
    report = faith.segment(volume, model, name, roi="2:,:40,:", value=255, **CLEAN_UP)

    record = read_record(name)
    assert (record["format_version"], record["version"]) == (1, faith.__version__)
    assert record["model"] == model.to_dict()
    assert Path(record["input"]["path"]).samefile(tmp_path / "scan.raw")
    assert record["counts"] == {"kept": report.kept, "added": report.added, "removed": report.removed}

    repeat(name, "again.zarr")
    np.testing.assert_array_equal(voxels("again.zarr"), voxels(name))
    assert faith.open_volume("again.zarr").geometry == report.geometry


def test_a_clean_up_keeps_the_record_of_its_input(scan, model):
    faith.segment("scan.npy", model, "mask.zarr")
    faith.clean("mask.zarr", "clean.tif", min_size=50)
    assert read_record("clean.tif")["input_record"] == read_record("mask.zarr")
    repeat("clean.tif", "again.tif")
    np.testing.assert_array_equal(voxels("again.tif"), voxels("clean.tif"))


def test_a_copy_of_the_scan_is_accepted_and_another_scan_is_warned_of(scan, model):
    faith.segment("scan.npy", model, "mask.zarr")
    repeat("mask.zarr", "copy.zarr", volume=shutil.copy("scan.npy", "copy.npy"))
    np.save("scan.npy", scan[::-1])
    with pytest.warns(faith.FaithWarning, match="not the input"):
        repeat("mask.zarr", "other.zarr")


def test_a_mask_from_an_array_needs_that_array(scan, model):
    faith.segment(scan, model, "mask.zarr")
    with pytest.raises(faith.FaithError, match="Name the scan"):
        repeat("mask.zarr", "again.zarr")
    repeat("mask.zarr", "again.zarr", volume=scan)
    np.testing.assert_array_equal(voxels("again.zarr"), model.apply(scan))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda record: [], "no readable record"),
        (lambda record: record | {"format_version": 4}, "newer"),
        (lambda record: record | {"options": {}}, "damaged"),
        (lambda record: record | {"input": record["input"] | {"options": {"colour": 1}}}, "damaged"),
        (lambda record: record | {"model": 5}, "not a FAITH model"),
    ],
)
def test_a_broken_record_is_named(scan, model, damage, message):
    faith.segment("scan.npy", model, "mask.tif")
    Path("mask.tif.faith.json").write_text(json.dumps(damage(read_record("mask.tif"))))
    with pytest.raises(faith.FaithError, match=message):
        repeat("mask.tif", "again.tif")
