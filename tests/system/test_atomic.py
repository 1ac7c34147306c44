import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.io.seeds import write_seeds
from napari_faith.system import atomic
from tests.system.faults import no_file_larger_than, refuse_each_once

NOISE = np.random.default_rng(0).random((8, 9, 10)) < 0.5
WRITERS = {
    "model.json": faith.Model.plain(5).save,
    "seeds.csv": lambda path: write_seeds(path, np.argwhere(NOISE), None),
    **{f"surface.{kind}": lambda path: faith.mesh(NOISE, path, overwrite=True) for kind in ("stl", "ply", "obj")},
}
KILLED_MESH = """
import numpy, psutil, napari_faith
napari_faith.mesh(numpy.eye(90)[None], "first.stl", progress=lambda *_: psutil.Process().kill())
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("name", WRITERS)
def test_a_passing_refusal_is_waited_out(name, monkeypatch):
    refused = refuse_each_once(monkeypatch)
    WRITERS[name](name)
    assert refused
    assert listing() == [name]


@pytest.mark.parametrize("name", WRITERS)
def test_a_lasting_refusal_names_the_file_and_keeps_the_old_one(name, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    Path(name).write_text("old")
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0))
    with pytest.raises(OSError, match=f"^Cannot save {name}: Access is denied"):
        WRITERS[name](name)
    assert (listing(), Path(name).read_text()) == ([name], "old")


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_names_the_file_and_keeps_the_old_one(name):
    WRITERS[name](name)
    old = Path(name).read_bytes()
    with pytest.raises(OSError, match=f"^There is no room for {name}") as caught, no_file_larger_than(100):
        WRITERS[name](name)
    assert caught.value.errno == errno.EFBIG
    assert (listing(), Path(name).read_bytes()) == ([name], old)


@pytest.mark.parametrize(
    "command",
    [
        "train {0}/scan.tif --seeds {0}/seeds.csv --threshold 22000 -o out.json",
        "mesh {0}/mask.tif -o out.stl",
        "clean {0}/mask.tif -o out.zarr",
        "segment {0}/scan.tif --model {0}/model.json -o out.tif",
        "demo -o out",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_exits_with_1_on_a_full_disk(command, demo_folder, capsys):
    with no_file_larger_than(200):
        status = main([word.format(demo_folder) for word in command.split()])
    error = capsys.readouterr().err
    assert status == 1
    assert "faith: error: There is no room for" in error
    assert command.split()[-1] in error


def test_a_disk_too_full_for_a_folder_or_an_empty_file_is_no_bad_input(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "mkdir", full)
    open_file = Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, mode="r", **how: (full if "x" in mode else open_file)(path, mode, **how)
    )
    for write, name in ((faith.clean, "mask.tif"), (faith.mesh, "surface.stl")):
        with pytest.raises(OSError, match=f"no room for .*{name}"):
            write(NOISE, name)


def test_the_next_write_removes_what_a_killed_mesh_left():
    assert subprocess.run([sys.executable, "-c", KILLED_MESH]).returncode not in (0, 1)
    draft, folder, lock = listing()
    assert (draft.endswith(".partial"), f"{folder}.lock") == (True, lock)
    if os.name == "nt":  # where a draft is spared for some seconds
        os.utime(draft, (0, 0))
    Path(".faith-notes.partial").write_text("mine")
    faith.mesh(NOISE, "second.stl")
    assert listing() == [".faith-notes.partial", "second.stl"]


def test_a_draft_in_use_is_left_alone():
    with atomic.replacing(Path("slow")) as file:
        file.write(b"slow")
        atomic.write_whole(Path("quick"), b"quick")
    assert [Path(name).read_text() for name in listing()] == ["quick", "slow"]


def test_writers_that_share_a_folder_never_remove_each_others_drafts():
    def write(number):
        atomic.write_whole(Path(str(number % 4)), b"whole")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(200)))
    assert [Path(name).read_text() for name in listing()] == ["whole"] * 4


def test_without_locks_only_an_old_draft_is_removed(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    old, new = Path(f".faith-{'a' * 12}.partial"), Path(f".faith-{'b' * 12}.partial")
    old.touch()
    new.touch()
    os.utime(old, (0, 0))
    atomic.write_whole(Path("file"), b"whole")
    assert listing() == [new.name, "file"]
