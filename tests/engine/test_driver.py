"""Blocks, memory and threads."""

import math
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.engine import driver
from napari_faith.engine.layout import Grid, ReadCost, choose_layout, choose_window
from napari_faith.model.model import core_of
from napari_faith.run.stages import ExistingMask
from napari_faith.run.suiting import Comparison
from tests.run.scenes import Cancelled, use_blocks, voxels

GIB = 2**30


class Reader:
    """A scan that counts how often each of its chunks is decoded."""

    def __init__(self, array, chunks=None):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        self.decoded = chunks and np.zeros(Grid(array.shape, chunks).counts, int)

    def __getitem__(self, box):
        if self.chunks:
            spans = zip(box, self.chunks, strict=True)
            self.decoded[tuple(slice(s.start // n, -(-s.stop // n)) for s, n in spans)] += 1
        return self.array[box].copy()


def test_a_compressed_slice_is_not_decoded_for_each_chunk(scan, model, monkeypatch):
    monkeypatch.setattr("napari_faith.engine.layout.CHUNK", (8, 24, 32))
    deep = np.tile(scan, (8, 1, 1))
    reader = Reader(deep, (1, *scan.shape[1:]))
    # A scan this small is read whole to compare its grey values, which is no part of the run.
    monkeypatch.setattr(Comparison, "differences", lambda *_: [])
    faith.segment(reader, model, "mask.zarr", workers=2)
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(deep))
    assert reader.decoded.mean() < 1.3


def test_a_large_scan_is_compared_with_the_models_by_a_few_slices(scan, model):
    large = np.broadcast_to(np.tile(scan[7], (20, 12)), (4000, 20 * scan.shape[1], 12 * scan.shape[2]))
    reader = Reader(large, (1, *large.shape[1:]))
    Comparison(faith.Volume(reader)).differences(core_of(model))
    assert 0 < np.count_nonzero(reader.decoded) < 40


@pytest.mark.parametrize("side", [700, 1351, 4000, 21544])
@pytest.mark.parametrize("unit", [None, (1, 512, 512), (64, 64, 64), (128, 128, 128), "slice"])
@pytest.mark.parametrize("budget", [GIB // 2, 8 * GIB])
def test_layouts_fit_the_memory_and_decode_little(side, unit, budget):
    read_cost = ReadCost((side,) * 3, (side,) * 3, 2, (4, 4, 4), (1, side, side) if unit == "slice" else unit)
    layout = choose_layout(read_cost, workers=4, budget=budget)
    window = choose_window(read_cost, layout, budget=budget)
    assert 4 <= len(Grid(read_cost.shape, layout.block)) < 10**6 or 4 * side**2 > budget
    assert not np.mod([layout.block, window, layout.clean_up_block], layout.chunk).any()
    if 4 * side**2 < budget:  # or one slice is too much
        assert read_cost.memory(window, layout.chunk) <= budget
    if unit != "slice":
        assert read_cost.memory(window, layout.chunk) < GIB / 3
    if unit != "slice" or 64 * side**2 < budget:
        assert read_cost.decoded((layout.block[0], *window[1:])) < 3


def test_ten_teravoxels_start_with_a_few_tasks_and_little_memory(monkeypatch):
    submitted, submit = [], ThreadPoolExecutor.submit

    def stop(*_):
        raise Cancelled

    monkeypatch.setattr(driver, "perform", stop)
    monkeypatch.setattr(ThreadPoolExecutor, "submit", lambda *task: (submitted.append(None), submit(*task))[1])
    scan = np.broadcast_to(np.uint16(0), (21544,) * 3)
    tracemalloc.start()
    try:
        with pytest.raises(Cancelled):
            faith.segment(scan, faith.Model.plain(1), "mask.zarr", workers=4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < len(submitted) <= 1000
    assert peak < 64 * 2**20


@pytest.mark.parametrize("chunks", [None, (1, 1024, 1024), (32, 128, 128)])
def test_the_memory_limit_holds_whatever_the_workers(chunks):
    reader = Reader(np.broadcast_to(np.arange(1024, dtype=np.uint16), (48, 1024, 1024)), chunks)
    room = 48 * 2**20
    tracemalloc.start()
    try:
        report = faith.segment(
            reader, faith.Model.plain(1000), "mask.zarr", workers=16, memory_limit=driver.BASE_BYTES + room
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report.kept == 48 * 1024 * 24
    assert peak < room


@pytest.mark.parametrize(("workers", "cpus", "most"), [(1, 8, 1), (3, 8, 3), (None, 1, 1), (None, 2, 2)])
def test_no_more_blocks_are_computed_at_once_than_allowed(workers, cpus, most, monkeypatch):
    use_blocks(monkeypatch, (2, 2, 2))
    monkeypatch.setattr(driver, "available_cpus", lambda: cpus)
    busy, counts, mask_of = set(), [], ExistingMask.mask_of
    together = threading.Barrier(most, timeout=30)

    def watched(*arguments, **options):
        busy.add(threading.get_ident())
        together.wait()
        time.sleep(0.005)
        counts.append(len(busy))
        busy.remove(threading.get_ident())
        return mask_of(*arguments, **options)

    monkeypatch.setattr(ExistingMask, "mask_of", watched)
    faith.clean(np.ones((24, 2, 2)), "mask.zarr", workers=workers)
    assert max(counts) == most


def test_the_next_block_is_read_while_one_is_computed(monkeypatch):
    use_blocks(monkeypatch, (2, 2, 2))
    monkeypatch.setattr(driver, "available_cpus", lambda: 1)
    reads, overlapped, mask_of = threading.Semaphore(0), [], ExistingMask.mask_of

    class Announcing(Reader):
        def __getitem__(self, box):
            reads.release()
            return super().__getitem__(box)

    def waiting(*arguments, **options):
        if not overlapped:
            overlapped.append(reads.acquire(timeout=30) and reads.acquire(timeout=30))
        return mask_of(*arguments, **options)

    monkeypatch.setattr(ExistingMask, "mask_of", waiting)
    assert faith.clean(Announcing(np.ones((8, 2, 2))), "mask.zarr").kept == math.prod((8, 2, 2))
    assert overlapped == [True]
