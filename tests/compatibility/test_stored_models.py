"""Models of format version 3, one for each kind of job, which were trained on the scan of version 2."""

from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.gui.state import autosave
from tests.run.scenes import voxels

HERE = Path(__file__).parent


@pytest.mark.parametrize("kind", ["walls", "solid", "noise"])
def test_a_model_gives_its_mask(kind):
    scan, model = np.load(HERE / "v2" / "scan.npy"), faith.load_model(HERE / "v3" / f"{kind}.json")
    with np.load(HERE / "v3" / "masks.npz") as masks:
        np.testing.assert_array_equal(model.apply(scan), masks[kind])
        np.testing.assert_array_equal(scan >= model.threshold_map(scan), masks[kind])
        assert (masks[kind] != (scan >= model.threshold)).sum() > 500


def test_projects_of_version_3_hold_what_the_files_of_version_2_did(tmp_path):
    old, new = (Path(__file__).parent / version for version in ("v2", "v3"))
    for folder in (old, new):
        faith.segment(old / "scan.npy", folder / "work.json", tmp_path / f"{folder.name}.tif")
    np.testing.assert_array_equal(voxels(tmp_path / "v3.tif"), voxels(tmp_path / "v2.tif"))
    assert autosave.load(new / "autosave.json")[0] == autosave.load(old / "autosave-materials.json")[0]
