"""Runs that format version 1 left in their later steps. An archive keeps their empty folders, which git would not."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.run import read_record
from tests.run.scenes import cleaned, use_blocks, voxels


@pytest.fixture(autouse=True)
def _stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "work"))
    shutil.unpack_archive("interrupted.zip")
    os.utime("scan.npy", (10**9, 10**9))  # a run knows its input by the time of its files, too


def test_a_run_stopped_in_the_last_block_of_its_clean_up_does_only_that(finished_blocks):
    steps = {"attached": True, "min_size": 30, "fill_holes": 20}
    report = faith.segment("scan.npy", "guided.json", "cleaned.nrrd", **steps)
    right = cleaned(voxels("guided.tif"), voxels("scan.npy") >= 22_000, **steps)
    assert not np.array_equal(right, voxels("guided.tif"))
    np.testing.assert_array_equal(voxels("cleaned.nrrd"), right)
    assert report.voxels == right.sum()
    assert finished_blocks == [("holes-flip", 1)]
    assert not list(Path().glob(".cleaned*"))


def test_an_overwrite_killed_before_its_last_rename_is_undone_or_finished():
    scan, old, new = np.load("scan.npy"), read_record("paper.tif"), read_record("guided.tif")
    assert read_record("replaced.tif")["fingerprint"] == new["fingerprint"]
    with pytest.raises(faith.FaithError, match="already exists"):
        faith.segment(scan, "guided.json", "replaced.tif")
    np.testing.assert_array_equal(voxels("replaced.tif"), voxels("paper.tif"))
    assert read_record("replaced.tif") == old

    faith.segment(scan, "guided.json", "replaced.tif", overwrite=True)
    np.testing.assert_array_equal(voxels("replaced.tif"), voxels("guided.tif"))
    assert read_record("replaced.tif")["fingerprint"] == new["fingerprint"]


def test_a_solid_of_the_second_release_stopped_in_its_last_stage_does_the_rest(finished_blocks, monkeypatch):
    use_blocks(monkeypatch, (8, 32, 64), column=1)  # as it was cut
    stored = Path(__file__).parent / "v2"
    shutil.unpack_archive(stored / "solid.zip")
    faith.segment(np.load(stored / "scan.npy"), stored / "guided.json", "solid.nrrd", solid=4, min_size=5)
    np.testing.assert_array_equal(voxels("solid.nrrd"), cleaned(voxels(stored / "guided.tif"), solid=4, min_size=5))
    redone = [block for block in finished_blocks if block[0] != "threshold"]  # whose blocks are only compared
    assert {stage for stage, _ in redone} == {"solid-roll"}
    assert ("solid-roll", 0) not in redone
