import os
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.run import read_record
from napari_faith.system import atomic
from tests.run.scenes import contents, voxels

SCAN = np.arange(120, dtype=np.uint8).reshape(4, 5, 6)
OLD, NEW = faith.Model.plain(90), faith.Model.plain(30)


def refused(message, scan, output, **options):
    before = contents(Path())
    with pytest.raises(faith.FaithError, match=message):
        faith.segment(scan, NEW, output, **options)
    assert contents(Path()) == before


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif", "mask.mhd", "mask"])
def test_a_mask_is_replaced_only_when_told_to(name):
    faith.segment(np.tile(SCAN, (2, 1, 1)), OLD, name)
    refused("already exists.*--overwrite", SCAN, name)
    faith.segment(SCAN, NEW, name, overwrite=True)
    np.testing.assert_array_equal(voxels(name), SCAN >= 30)


def test_a_picture_or_a_headers_data_is_replaced_only_when_told_to():
    Path("picture.png").write_text("mine")
    Path("mask.raw").write_text("mine")
    refused("picture.png already exists", SCAN, "mask.tif", picture="picture.png")
    refused("mask.raw already exists", SCAN, "mask.vgi")


@pytest.mark.parametrize("name", ["thesis", "thesis.zarr", "thesis.tif"])
def test_a_folder_that_is_not_a_mask_is_never_replaced(name):
    Path(name).mkdir()
    Path(name, "chapter.tex").write_text("years of work")
    refused("never overwritten", SCAN, name, overwrite=True)


def test_a_zarr_that_another_program_wrote_is_never_replaced():
    zarr.create_array("other.zarr", data=SCAN)
    refused("never overwritten", SCAN, "other.zarr", overwrite=True)


@pytest.mark.parametrize(
    ("name", "added"), [("mask", "notes.txt"), ("mask.zarr", "notes.txt"), ("mask.zarr", "0/notes.txt")]
)
def test_a_mask_to_which_the_user_added_a_file_is_never_replaced(name, added):
    faith.segment(SCAN, OLD, name)
    Path(name, ".DS_Store").touch()
    faith.segment(SCAN, OLD, name, overwrite=True)
    Path(name, added).write_text("mine")
    refused("never overwritten", SCAN, name, overwrite=True)


@pytest.mark.parametrize("name", ["mask", "mask.zarr"])
def test_an_empty_folder_is_filled(name):
    Path(name).mkdir()
    faith.segment(SCAN, NEW, name)
    np.testing.assert_array_equal(voxels(name), SCAN >= 30)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_never_replaced():
    os.mkfifo("pipe.tif")
    refused("device or a pipe", SCAN, "pipe.tif", overwrite=True)


def test_a_file_that_appears_during_the_run_is_kept():
    with pytest.raises(faith.FaithError, match="already exists"):
        faith.segment(SCAN, NEW, "mask.tif", progress=lambda *_: Path("mask.tif").write_text("mine"))
    assert Path("mask.tif").read_text() == "mine"


@pytest.mark.parametrize(
    ("scan", "output", "relation"),
    [
        ("data/scan.tif", "data/scan.tif", "is"),
        ("data/scan.tif", "data/../data/scan.tif", "is"),
        ("data/scan.tif", "hard-link.tif", "is"),
        ("data/scan.mhd", "data/scan.vgi", "is"),  # both keep their voxels in scan.raw
        ("data/scan.tif", "data", "contains"),
        ("data/scan.zarr/0", "data/scan.zarr", "contains"),
        ("data/scan.zarr", "data/scan.zarr/0/mask.tif", "lies inside"),
        ("data/slices", "data/slices/mask.zarr", "lies inside"),
    ],
)
def test_the_output_may_not_overlap_the_input(scan, output, relation):
    Path("data").mkdir()
    for name in {"data/scan.tif", scan.removesuffix("/0")}:
        faith.segment(SCAN, OLD, name)
    os.link("data/scan.tif", "hard-link.tif")
    refused(f" {relation} the input", scan, output, overwrite=True)


@pytest.mark.skipif(os.name == "nt", reason="links need rights")
def test_a_link_does_not_hide_the_input():
    tifffile.imwrite("scan.tif", SCAN, photometric="minisblack")
    Path("link.tif").symlink_to("scan.tif")
    Path("here").symlink_to(".")
    for scan, output in (("link.tif", "scan.tif"), ("scan.tif", "link.tif"), ("scan.tif", "here/scan.tif")):
        with pytest.raises(faith.FaithError, match="is the input"):
            faith.segment(scan, NEW, output, overwrite=True)


def test_the_input_is_found_behind_an_array():
    tifffile.imwrite("scan.tif", SCAN, photometric="minisblack")
    volume = faith.open_volume("scan.tif")
    for array in (volume.array, volume.data, volume.data[1:], volume.data + 1, tifffile.memmap("scan.tif")):
        refused("is the input", array, "scan.tif", overwrite=True)
    faith.segment(SCAN, OLD, "scan.zarr")
    for array in (zarr.open("scan.zarr")["0"], da.from_zarr("scan.zarr", "0")):
        refused("is the input", array, "scan.zarr", overwrite=True)


def test_a_lack_of_rights_is_reported_before_the_work(monkeypatch):
    def deny(*_, **__):
        raise PermissionError(13, "Permission denied")

    # Mocked, as the tests may run as root.
    monkeypatch.setattr(Path, "mkdir", deny)
    refused("Cannot write mask.zarr .*Permission denied", SCAN, "mask.zarr", progress=pytest.fail)
    monkeypatch.setattr(tempfile, "TemporaryFile", deny)
    refused("Cannot write in .*Permission denied", SCAN, "mask.zarr", picture="picture.png")


@pytest.mark.parametrize("name", ["mask.tif", "mask.zarr", "mask.mhd"])
def test_a_mask_that_another_program_has_open_is_kept_and_replaced_once_it_is_closed(
    scan, name, capsys, finished_blocks
):
    """Windows refuses by itself. Elsewhere we do as it does."""
    faith.Model.plain(19_000).save("new.json")
    faith.segment("scan.npy", faith.Model.plain(25_000), name)
    old, command = voxels(name).copy(), ["segment", "scan.npy", "--model", "new.json", "-o", name, "--overwrite"]
    held = (Path(name, "zarr.json") if name.endswith(".zarr") else Path(name)).absolute()
    replace = os.replace

    def refuse(*paths):
        if any(held.is_relative_to(path) for path in paths):
            raise PermissionError(13, "Access is denied", str(held))
        replace(*paths)

    with held.open("rb"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(atomic, "_PAUSES", ())
        if os.name != "nt" or name.endswith(".zarr"):  # Wine moves a folder whose files are open, unlike Windows
            patch.setattr(os, "replace", refuse)
        assert main(command) == 1
    said = capsys.readouterr().err
    assert f"Cannot save {Path(name).absolute()}: " in said
    assert "Check that no other program has it open." in said
    assert "WinError" not in said
    np.testing.assert_array_equal(voxels(name), old)
    assert read_record(name)["model"]["settings"]["threshold"] == 25_000
    finished_blocks.clear()
    assert main(command) == 0
    assert not finished_blocks
    np.testing.assert_array_equal(voxels(name), np.load("scan.npy") >= 19_000)
