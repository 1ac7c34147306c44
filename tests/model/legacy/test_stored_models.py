"""Guided models of version 2, of every kind of drawing, against what the release that trained them made of them.

`version-2.npz` holds each with its scan and its results. It is never changed.
"""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from napari_faith.model import Model, core_of
from napari_faith.volume.regions import whole

NAMES = ["foam", "cracks", "cupping", "shell"]


def stored(name):
    with np.load(Path(__file__).with_name("version-2.npz")) as file:
        found = {key.split()[1]: file[key] for key in file if key.split()[0] == name}
    return Model.from_dict(json.loads(found["model"].item())), found


@pytest.mark.parametrize("name", NAMES)
def test_it_gives_its_mask_in_any_blocks(name):
    model, found = stored(name)
    np.testing.assert_array_equal(model.apply(found["scan"]), found["mask"])
    np.testing.assert_array_equal(model.apply(da.from_array(found["scan"], (19, 23, 21))).compute(), found["mask"])


@pytest.mark.parametrize("name", NAMES)
def test_it_gives_its_threshold_map_and_its_surface(name):
    model, found = stored(name)
    scan, mask = found["scan"], found["mask"]
    np.testing.assert_allclose(model.threshold_map(scan)[20], found["thresholds"], atol=0.01)
    inner = np.argwhere(mask[..., :-1] & ~mask[..., 1:])[::7]
    crossings = core_of(model).margins_of(scan, whole(scan.shape)).crossings(inner, np.add(inner, (0, 0, 1)))
    np.testing.assert_allclose(crossings, found["crossings"], atol=0.001)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_saved_as_it_was_and_keeps_its_fingerprint(name):
    model, found = stored(name)
    assert (model.to_dict(), model.fingerprint) == (json.loads(found["model"].item()), found["fingerprint"].item())


def test_one_without_a_least_range_skips_nothing():
    entries = stored("foam")[0].to_dict()
    assert entries["drawing"].pop("least_range") > 0
    model = Model.from_dict(entries)
    assert (core_of(model).drawing.least_range, model.to_dict()) == (0, entries)
