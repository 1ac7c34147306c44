"""What measuring and meshing share with a run: its limit on memory, its check of the input, and its tidiness."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.engine.driver import BASE_BYTES
from napari_faith.system.atomic import remove
from tests.engine.test_driver import Reader
from tests.run.scenes import names

JOBS = {
    "measure": lambda mask, **options: faith.measure(mask, parts="result.csv", **options),
    "mesh": lambda mask, **options: faith.mesh(mask, "result.stl", **options),
}


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The system's folder for temporary files is the one in which we work."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def write(name, seed, shape=(40, 50, 70)):
    mask = np.random.default_rng(seed).random(shape) < 0.02
    tifffile.imwrite(name, mask.view(np.uint8), photometric="minisblack", compression="zlib" if seed % 2 else None)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("change", ["rewritten", "cut short", "deleted"])
@pytest.mark.usefixtures("small_blocks")
def test_a_mask_that_changes_meanwhile_gives_no_result(job, change):
    write("mask.tif", 1)
    calls = []

    def meddle(*_):
        if not calls and change == "deleted":
            remove(Path("mask.tif"))  # which waits, as Windows deletes no file while a worker reads it
        elif not calls:
            write("mask.tif", 3, (40 if change == "rewritten" else 9, 50, 70))
        calls.append(None)

    with pytest.raises(faith.FaithError, match="changed while it was being read"):
        JOBS[job]("mask.tif", progress=meddle, workers=1)
    assert set(names(Path())) <= {"mask.tif"}


def test_nor_does_a_scan_or_an_envelope_that_changes(scan):
    faith.segment("scan.npy", faith.Model.plain(20_000), "mask.tif")
    write("envelope.tif", 1, scan.shape)
    with pytest.raises(faith.FaithError, match="changed while"):
        faith.measure("mask.tif", within="envelope.tif", progress=lambda *_: os.utime("envelope.tif", (5, 5)))
    with pytest.raises(faith.FaithError, match="changed while"):
        faith.mesh("mask.tif", "a.stl", scan="scan.npy", progress=lambda *_: os.utime("scan.npy", (5, 5)))


@pytest.mark.parametrize("job", JOBS)
def test_what_a_killed_job_left_goes_with_the_next_but_not_what_one_under_way_has(job):
    write("mask.tif", 0)
    arguments = "'mask.tif'" + ", 'result.stl'" * (job == "mesh")
    code = f"import os, napari_faith as faith; faith.{job}({arguments}, progress=lambda *_: os._exit(9))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, input=b"").returncode == 9
    left = set(filter(Path.is_dir, Path().glob(".faith-scratch-*")))
    assert len(left) == 1
    seen = []

    def start_another(*_):
        if not seen:
            seen.append(set(filter(Path.is_dir, Path().glob(".faith-scratch-*"))))
            faith.measure("mask.tif")
            seen.append(set(filter(Path.is_dir, Path().glob(".faith-scratch-*"))))

    JOBS[job]("mask.tif", progress=start_another)
    assert seen[0] == seen[1] != left
    assert len(seen[0]) == 1
    assert not list(Path().glob(".faith-scratch-*"))


@pytest.mark.parametrize("job", JOBS)
def test_the_memory_limit_holds_and_one_too_low_is_refused(job, capsys):
    write("mask.tif", 0)
    assert main([job, "mask.tif", *["-o", "a.stl"] * (job == "mesh"), "--memory-limit", "200MB"]) == 2
    assert "Allow at least" in capsys.readouterr().err
    JOBS[job]("mask.tif")
    mask = np.zeros((96, 1024, 1024), np.uint8)
    mask[10:90, 100:300, 100:200] = 1
    large = Reader(mask, (1, 1024, 1024))
    tracemalloc.start()
    try:
        result = JOBS[job](large, memory_limit=BASE_BYTES + 70 * 2**20, workers=16, overwrite=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 70 * 2**20
    assert result.volume == pytest.approx(80 * 200 * 100, rel=1e-3)
