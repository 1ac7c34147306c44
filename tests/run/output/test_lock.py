"""On a disk that has no file locks."""

import errno
from pathlib import Path

import numpy as np
import pytest
from filelock import Timeout

import napari_faith as faith
from napari_faith.system import lock
from tests.run.scenes import interrupt, voxels

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def _no_locks(monkeypatch, request):
    def flock(*_):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "BEAT", 0.05)


def test_a_living_run_keeps_others_out(monkeypatch):
    monkeypatch.setattr(lock, "SILENT_BEATS", 1000)
    (first := lock.lock_at(Path("lock"))).acquire()
    with pytest.raises(Timeout):
        lock.lock_at(Path("lock")).acquire()
    first.release()
    assert not Path("lock").exists()


@pytest.mark.usefixtures("small_blocks")
def test_a_run_that_was_killed_on_another_node_resumes(scan, model, finished_blocks):
    interrupt(faith.segment, "scan.npy", model, "mask.zarr", at=0.5)
    Path(".mask.zarr.faith-partial/lock").write_text("4711\nnode-17\n")
    before = set(finished_blocks)
    finished_blocks.clear()
    faith.segment("scan.npy", model, "mask.zarr")
    assert before
    assert before.isdisjoint(finished_blocks)
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))
    assert not list(Path().glob(".mask*"))
