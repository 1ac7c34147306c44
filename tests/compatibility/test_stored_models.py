"""Models of format version 3, one for each kind of job, which were trained on the scan of version 2."""

from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith

HERE = Path(__file__).parent


@pytest.mark.parametrize("kind", ["walls", "solid", "noise"])
def test_a_model_gives_its_mask(kind):
    scan, model = np.load(HERE / "v2" / "scan.npy"), faith.load_model(HERE / "v3" / f"{kind}.json")
    with np.load(HERE / "v3" / "masks.npz") as masks:
        np.testing.assert_array_equal(model.apply(scan), masks[kind])
        np.testing.assert_array_equal(scan >= model.threshold_map(scan), masks[kind])
        assert (masks[kind] != (scan >= model.threshold)).sum() > 500
