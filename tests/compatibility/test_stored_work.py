"""Files as each format version wrote them. They are never changed: a new version adds a folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.engine import driver
from napari_faith.steps.parts import DropParts


@pytest.fixture(params=["v1", "v2"], autouse=True)
def _stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / request.param, tmp_path / "work"))


def voxels(name):
    return np.asarray(faith.open_volume(name).data)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_a_model_gives_its_mask_and_has_its_seeds(method):
    model = faith.load_model(f"{method}.json")
    np.testing.assert_array_equal(model.apply(voxels("scan.npy")), voxels(f"{method}.tif"))
    for kept, read in zip((model.include, model.exclude), faith.read_seeds("seeds.csv"), strict=True):
        assert len(read)
        np.testing.assert_array_equal(kept, read)


def test_a_mask_keeps_its_voxels_and_its_place():
    np.testing.assert_array_equal(voxels("guided.zarr"), voxels("guided.tif"))
    assert 0 < voxels("guided.zarr").mean() < 1
    for mask in map(faith.open_volume, ("guided.zarr", "guided.tif")):
        assert (mask.spacing, mask.unit, mask.geometry.origin) == ((0.5, 0.4, 0.4), "mm", (1, 2, 3))


@pytest.mark.parametrize("name", ["guided.zarr", "guided.tif"])
@pytest.mark.filterwarnings("ignore:This is not the input")
def test_a_record_repeats_its_mask(name):
    assert main(["segment", "scan.npy", "--repeat", name, "-o", "again.tif"]) == 0
    np.testing.assert_array_equal(voxels("again.tif"), voxels(name))


def test_an_interrupted_run_goes_on_from_its_finished_blocks(monkeypatch):
    done, perform = [], driver.perform

    def spy(stage, index, checkpoint):
        if stage.name == "threshold" and stage.targets:  # with none, it only checks the input
            done.append(index)
        return perform(stage, index, checkpoint)

    monkeypatch.setattr(driver, "perform", spy)
    faith.segment(np.load("scan.npy"), "guided.json", "resumed.zarr")
    np.testing.assert_array_equal(voxels("resumed.zarr"), voxels("guided.tif"))
    assert done == [1]  # of three


def test_autosaved_work_is_offered():
    from napari_faith.gui.state import autosave

    (work, _), model = autosave.load(Path("autosave.json")), faith.load_model("guided.json")
    (saved,) = work.materials
    assert (saved.settings, saved.steps) == (model.settings, (DropParts(min_size=5),))
    np.testing.assert_array_equal(saved.seeds.include, model.include)
