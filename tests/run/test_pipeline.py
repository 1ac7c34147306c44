"""Nothing is lost: after any interruption, the same call ends with the mask of an undisturbed run."""

import errno
import io
import itertools
import json
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_faith as faith
from napari_faith.io.metadata.mask_record import find_record
from napari_faith.run import read_record
from napari_faith.run.output.staging import staging_folder
from napari_faith.system import atomic
from tests.run.scenes import CLEAN_UP, Cancelled, contents, expected, interrupt, names, voxels
from tests.run.victim import killed
from tests.system.faults import refuse_each_once

pytestmark = pytest.mark.usefixtures("small_blocks")

PARTIAL = staging_folder(Path("mask.zarr"))


def stop_after(blocks, monkeypatch, *arguments, **options):
    """Unlike a cancel, which the workers can outrun, this ends a run after exactly so many blocks."""
    from napari_faith.engine import driver

    count, perform = itertools.count(), driver.perform

    def failing(*task):
        if next(count) >= blocks:
            raise Cancelled
        return perform(*task)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "perform", failing)
        with pytest.raises(Cancelled):
            faith.segment(*arguments, workers=1, **options)


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif"])
@pytest.mark.parametrize("at", [0, 0.3, 0.55, 0.7, 0.9, 1])
def test_a_cancelled_run_resumes_with_other_workers_and_repeats_no_block(
    scan, model, name, at, finished_blocks, tmp_path
):
    interrupt(faith.segment, "scan.npy", model, name, at=at, workers=1, **CLEAN_UP)
    assert not Path(name).exists()
    report = faith.segment("scan.npy", model, name, workers=3, memory_limit="1GB", **CLEAN_UP)
    right = expected(scan, model, **CLEAN_UP)
    np.testing.assert_array_equal(voxels(name), right)
    assert report.voxels == right.sum()
    assert len(finished_blocks) == len(set(finished_blocks))
    assert not staging_folder(tmp_path / name).exists()


def test_an_interrupted_clean_resumes(scan, model, finished_blocks):
    np.save("mask.npy", model.apply(scan))
    interrupt(faith.clean, "mask.npy", "clean.zarr", at=0.8, min_size=9)
    faith.clean("mask.npy", "clean.zarr", min_size=9)
    np.testing.assert_array_equal(voxels("clean.zarr"), expected(scan, model, min_size=9))
    assert len(finished_blocks) == len(set(finished_blocks))


def test_a_resumed_run_has_the_same_chunks_at_every_level(scan, model, monkeypatch, finished_blocks):
    stop_after(9, monkeypatch, "scan.npy", model, "mask.zarr")
    assert len(finished_blocks) == 9
    faith.segment("scan.npy", model, "mask.zarr")
    faith.segment("scan.npy", model, "calm.zarr")
    created = {Path("zarr.json"): None}
    assert contents(Path("mask.zarr")) | created == contents(Path("calm.zarr")) | created


@pytest.mark.parametrize("step", [9, 80, 150, 240])
def test_kill_9_while_segmenting_or_cleaning(scan, model, step):
    assert killed(step, (4, 24, 32), "scan.npy", model, "mask.zarr", event="rename", **CLEAN_UP)
    assert not Path("mask.zarr").exists()
    faith.segment("scan.npy", model, "mask.zarr", **CLEAN_UP)
    np.testing.assert_array_equal(voxels("mask.zarr"), expected(scan, model, **CLEAN_UP))


@pytest.mark.parametrize(
    ("name", "event"), [("mask.zarr", ""), ("mask.tif", "rename"), ("mask.mhd", "rename"), ("mask", "rename")]
)
def test_kill_9_at_every_step_of_an_overwrite_leaves_a_whole_mask(name, event, tmp_path):
    scan = np.arange(64, dtype=np.uint8).reshape(4, 4, 4)
    np.save("scan.npy", scan)
    old, new = faith.Model.plain(50), faith.Model.plain(20)
    faith.segment("scan.npy", old, name)
    tidy, seen = names(tmp_path), set()
    for step in itertools.count():
        if not killed(step, (2, 4, 4), "scan.npy", new, name, event=event, overwrite=True, workers=1):
            break
        if not Path(name).exists():
            # Between two renames the old mask is in the hidden folder. Any run puts it back.
            with pytest.raises(faith.FaithError, match="already exists"):
                faith.segment("scan.npy", faith.Model.plain(1), name)
            np.testing.assert_array_equal(voxels(name), scan >= 50)
        (threshold,) = (t for t in (50, 20) if np.array_equal(voxels(name), scan >= t))
        seen.add(threshold)
        kept = np.count_nonzero(scan >= threshold)
        if record := find_record(tmp_path / name):
            assert record["counts"]["kept"] == kept
        with pytest.raises(faith.FaithError, match="already exists"):
            faith.segment("scan.npy", faith.Model.plain(1), name)
        assert read_record(name)["counts"]["kept"] == kept  # any run gives a mask its record back
        faith.segment("scan.npy", new, name, overwrite=True)
        np.testing.assert_array_equal(voxels(name), scan >= 20)
        assert read_record(name)["counts"]["kept"] == 44
        assert names(tmp_path) == tidy
        faith.segment("scan.npy", old, name, overwrite=True)
    assert step > 4
    assert seen == ({50, 20} if name in ("mask.zarr", "mask.tif") else {50})  # a lone file's record arrives last


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif", "mask.mhd", "mask"])
def test_a_rename_or_deletion_that_is_refused_once_stops_nothing(scan, model, name, monkeypatch, tmp_path):
    faith.segment("scan.npy", faith.Model.plain(9000), name, picture="picture.png")
    tidy, refused = names(tmp_path), refuse_each_once(monkeypatch)
    faith.segment("scan.npy", model, name, overwrite=True, picture="picture.png", **CLEAN_UP)
    np.testing.assert_array_equal(voxels(name), expected(scan, model, **CLEAN_UP))
    assert len(refused) > 100
    assert names(tmp_path) == tidy


@pytest.mark.parametrize("room", [0, 1, 30, 150, 260])
def test_a_full_disk_is_explained_and_keeps_the_old_mask(scan, model, room, monkeypatch):
    faith.segment("scan.npy", faith.Model.plain(9000), "mask.zarr")
    old, files, new_draft = contents(Path("mask.zarr")), itertools.count(), atomic._new_draft

    class Full(io.FileIO):
        def write(self, content):
            super().write(content[: len(content) // 2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def draft_until_full(folder):
        draft, file = new_draft(folder)
        if next(files) < room:
            return draft, file
        file.close()
        return draft, Full(draft, "w")

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "_new_draft", draft_until_full)
        with pytest.raises(OSError, match=r"no room .* run the same command again"):
            faith.segment("scan.npy", model, "mask.zarr", overwrite=True, **CLEAN_UP)
    assert contents(Path("mask.zarr")) == old
    faith.segment("scan.npy", model, "mask.zarr", overwrite=True, **CLEAN_UP)
    np.testing.assert_array_equal(voxels("mask.zarr"), expected(scan, model, **CLEAN_UP))


@pytest.mark.parametrize("name", ["mask.tif", "mask.nii", "mask.mhd", "mask.vgi", "mask.nrrd", "mask.h5"])
def test_a_file_size_limit_while_the_last_file_is_written(name, finished_blocks):
    resource = pytest.importorskip("resource")
    scan = np.random.default_rng(0).integers(0, 2, (16, 96, 128), np.uint8)
    np.save("scan.npy", scan)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limit_the_export(done, total):
        # Only for a moment, as the limit holds for pytest's own files too.
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))

    try:
        with pytest.raises(OSError, match="no room"):
            faith.segment("scan.npy", faith.Model.plain(1), name, progress=limit_the_export)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not Path(name).exists()
    finished_blocks.clear()
    faith.segment("scan.npy", faith.Model.plain(1), name)
    np.testing.assert_array_equal(voxels(name), scan)
    assert not finished_blocks


def test_files_that_a_power_cut_left_short_are_made_again(scan, model):
    interrupt(faith.segment, "scan.npy", model, "mask.zarr", at=0.99)
    chunks = sorted(path for path in PARTIAL.glob("*/new/mask.zarr/*/c/*/*/*"))
    chunks[0].unlink()
    chunks[5].write_bytes(b"")
    (journal,) = PARTIAL.glob("*/threshold.journal")
    journal.write_bytes(journal.read_bytes()[:-4] + bytes(9))
    report = faith.segment("scan.npy", model, "mask.zarr")
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))
    assert report.voxels == model.apply(scan).sum()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": faith.Model.plain(22000)}, "another model"),
        ({"volume": "other.npy"}, "another input"),
        ({"min_size": 5}, "other options"),
        ({"value": 255}, "other options"),
        ({"roi": "1:,:,:"}, "other options"),
    ],
)
def test_a_run_for_something_else_is_refused_until_overwritten(scan, model, change, message, monkeypatch):
    np.save("other.npy", scan[::-1])
    call = {"volume": "scan.npy", "model": model, "output": "mask.zarr"}
    stop_after(9, monkeypatch, **call)
    before = contents(PARTIAL)
    with pytest.raises(faith.FaithError, match=message):
        faith.segment(**call | change)
    assert contents(PARTIAL) == before
    faith.segment(**call | change, overwrite=True)
    faith.segment(**call | change | {"output": "calm.zarr"})
    np.testing.assert_array_equal(voxels("mask.zarr"), voxels("calm.zarr"))


@pytest.mark.parametrize("source", ["file", "array", "halo"])
def test_one_changed_voxel_is_refused(scan, model, source, monkeypatch):
    changed = scan.copy()
    stop_after(1, monkeypatch, "scan.npy" if source == "file" else changed, model, "mask.zarr")
    changed[4 if source == "halo" else 1, 2, 3] += 1
    np.save("scan.npy", changed)
    with pytest.raises(faith.FaithError, match="input has changed"):
        faith.segment("scan.npy" if source == "file" else changed, model, "mask.zarr")


def test_an_unchanged_array_resumes(scan, model, monkeypatch):
    stop_after(9, monkeypatch, scan, model, "mask.zarr")
    calls = []
    faith.segment(scan.copy(), model, "mask.zarr", progress=lambda done, total: calls.append(done / total))
    assert calls[0] > 0.3
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))


def test_a_run_resumes_in_a_moved_folder_with_notes_among_the_slices(scan, model, monkeypatch, finished_blocks):
    Path("a/slices").mkdir(parents=True)
    for z, image in enumerate(scan):
        tifffile.imwrite(f"a/slices/{z:02}.tif", image)
    stop_after(3, monkeypatch, "a/slices", model, "a/mask.zarr")
    Path("a/slices/seeds.csv").write_text("z,y,x\n")
    Path("a").rename("b")
    faith.segment("b/slices", model, "b/mask.zarr")
    np.testing.assert_array_equal(voxels("b/mask.zarr"), model.apply(scan))
    assert len(finished_blocks) == len(set(finished_blocks))


def test_an_input_that_changes_during_the_run_gives_no_mask(scan, model, tmp_path):
    with pytest.raises(faith.FaithError, match="changed while"):
        faith.segment("scan.npy", model, "mask.zarr", progress=lambda *_: os.utime("scan.npy", (1, 1)))
    assert names(tmp_path) == ["scan.npy"]


@pytest.mark.parametrize(
    "state", [lambda text: text[:20], lambda text: json.dumps(json.loads(text) | {"format_version": 2})]
)
def test_work_that_we_cannot_read_is_kept_until_overwritten(scan, model, state, monkeypatch):
    stop_after(9, monkeypatch, "scan.npy", model, "mask.zarr")
    (PARTIAL / "run.json").write_text(state((PARTIAL / "run.json").read_text()))
    before = contents(PARTIAL)
    with pytest.raises(faith.FaithError, match="newer version"):
        faith.segment("scan.npy", model, "mask.zarr")
    assert contents(PARTIAL) == before
    faith.segment("scan.npy", model, "mask.zarr", overwrite=True)
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))


def test_unfinished_work_does_not_open_as_a_mask(scan, model):
    interrupt(faith.segment, "scan.npy", model, "mask.zarr", at=1)
    for path in (PARTIAL, *PARTIAL.glob("*/new/mask.zarr")):
        with pytest.raises(faith.FaithError, match="unfinished"):
            faith.open_volume(path)


def test_a_second_run_on_the_same_output_is_turned_away(scan, model):
    refusals = []

    def intrude():
        try:
            faith.segment("scan.npy", faith.Model.plain(1), "mask.zarr", overwrite=True)
        except faith.FaithError as error:
            refusals.append(str(error))

    def progress(done, total):
        if done and not refusals:
            (thread := threading.Thread(target=intrude)).start()
            thread.join()

    faith.segment("scan.npy", model, "mask.zarr", progress=progress)
    assert "Another run is writing" in refusals[0]
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))
