"""Work of format version 1, on files whose values or places we have since learnt to read better."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_faith as faith
from napari_faith.run import read_record, repeat
from tests.run.scenes import interrupt, voxels


@pytest.fixture(autouse=True)
def _stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "work"))


def from_fiji(stored, **calibration):
    tifffile.imwrite("fiji.tif", stored, imagej=True, metadata={"axes": "ZYX", "cf": 0, "vunit": "HU", **calibration})
    return faith.open_volume("fiji.tif")


@pytest.mark.parametrize(
    "calibration", [{"c0": -32768, "c1": 1}, {"c0": 7, "c1": 1.1}, {"cf": 1, "c0": 0, "c1": 1, "c2": 1e-5}]
)
@pytest.mark.parametrize("method", ["guided", "paper"])
def test_a_model_trained_on_the_stored_values_gives_its_mask(method, calibration):
    volume, mask = from_fiji(np.load("scan.npy"), **calibration), voxels(f"{method}.tif")
    faith.load_model(f"{method}.json").save("saved again.json")
    faith.segment("fiji.tif", "saved again.json", "new.tif")
    repeat("new.tif", "again.tif")
    model = faith.load_model(f"{method}.json")
    for found in (voxels("new.tif"), voxels("again.tif"), model.apply(volume), model.apply(volume.data)):
        np.testing.assert_array_equal(found, mask)


def test_it_does_so_beside_a_new_model_too():
    volume = from_fiji(scan := np.load("scan.npy"), c0=-32768, c1=1)
    faith.segment(volume, ["guided.json", faith.Model.plain(1000)], "labels.tif")
    np.testing.assert_array_equal(voxels("labels.tif"), np.where(scan >= 33_768, 2, voxels("guided.tif")))


def test_a_model_trained_on_the_calibrated_values_of_another_file_gets_those():
    halved = np.load("scan.npy") // 4
    faith.segment(from_fiji(halved, c0=0, c1=4), "guided.json", "mask.tif")
    np.testing.assert_array_equal(voxels("mask.tif"), faith.load_model("guided.json").apply(halved * 4))


def test_a_run_that_was_started_with_another_geometry_goes_on(finished_blocks):
    np.save("wide.npy", scan := np.tile(np.load("scan.npy")[:8], (9, 1, 40))[:, :8])
    model = faith.Model.plain(22_000)
    interrupt(
        faith.segment,
        faith.Volume(**vars(faith.open_volume("wide.npy")) | {"geometry": faith.Geometry((3, 1, 1))}),
        model,
        "mask.zarr",
        at=0.3,
        workers=1,
    )
    state = json.loads(Path(".mask.zarr.faith-partial/run.json").read_text())
    assert state["purpose"]["input"]["geometry"]["spacing"] == [3, 1, 1]
    before = set(finished_blocks)
    finished_blocks.clear()
    faith.segment("wide.npy", model, "mask.zarr")
    assert before
    assert before.isdisjoint(finished_blocks)
    mask, coarse = faith.open_volume("mask.zarr"), faith.open_volume("mask.zarr", dataset="1")
    assert (mask.spacing, coarse.spacing) == ((1, 1, 1), (1, 2, 2))
    np.testing.assert_array_equal(coarse.array[...], (scan >= 22_000).reshape(len(scan), 4, 2, -1, 2).any(axis=(2, 4)))
    assert read_record("mask.zarr")["input"]["geometry"]["spacing"] == [1, 1, 1]
