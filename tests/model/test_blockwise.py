from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import zarr

from napari_faith.errors import FaithError
from napari_faith.model import core
from napari_faith.volume import Volume
from napari_faith.volume.regions import whole
from tests.model.models import model_of, noisy

MODELS = {
    "guided": model_of(limits=(-np.inf, 100)),
    "wide": model_of(size=11, aspect=(1.6, 1.0, 1.0), dark=True),
    "paper": model_of(size=7, method="paper"),
    "inner only": model_of({"inner_sheet": -1.0}, size=9, method="paper"),
    "confined": model_of(boxes=[((2, 7), (0, 5), (9, 30))], reach=4.5, include=[[8, 9, 3]]),
    "plain": model_of({}),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))


def fractional(shape, seed=0):
    """Values whose sums would round differently in another order."""
    return np.random.default_rng(seed).normal(100, 12, shape).astype(np.float32)


def random_chunks(length, rng):
    cuts = rng.integers(0, length + 1, rng.integers(4))
    return tuple(np.diff([0, *sorted(cuts), length]).tolist())


@every_model
def test_any_chunking_gives_the_same_bits(model):
    rng = np.random.default_rng(0)
    for seed in range(8):
        scan = fractional(rng.integers(1, (14, 18, 40)), seed)
        chunks = tuple(random_chunks(length, rng) for length in scan.shape)
        lazy = da.from_array(scan, chunks)
        for method in (model.apply, model.threshold_map):
            expected, result = method(scan), method(lazy)
            assert (result.dtype, result.shape) == (expected.dtype, expected.shape)
            np.testing.assert_array_equal(result.compute(), expected, err_msg=str(chunks))


@every_model
@pytest.mark.parametrize("chunks", [(1, -1, -1), (6, 1, 2)])
def test_chunks_may_be_thinner_than_the_halo(model, chunks):
    scan = fractional((12, 13, 14))
    lazy = da.from_array(scan, chunks)
    mask = model.apply(lazy)
    assert mask.chunks == lazy.chunks
    np.testing.assert_array_equal(mask.compute(), model.apply(scan))


@every_model
def test_any_region_down_to_one_voxel_equals_that_part_of_the_whole(model):
    scan, rng = fractional((12, 13, 40)), np.random.default_rng(0)
    mask, thresholds = model.apply(scan), model.threshold_map(scan)
    for _ in range(30):
        starts = [rng.choice([0, n - 1, rng.integers(n)]) for n in scan.shape]
        region = tuple(slice(a, rng.integers(a, n) + 1) for a, n in zip(starts, scan.shape, strict=True))
        np.testing.assert_array_equal(model.mask_of(scan, region), mask[region])
        np.testing.assert_array_equal(model.thresholds_of(scan, region), thresholds[region])


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_any_number_of_threads_gives_the_same_bits_across_blocks_and_tiles(threads, monkeypatch):
    scan, model = fractional((37, 70, 300)), MODELS["guided"]
    expected = model.mask_of(scan, whole(scan.shape))
    monkeypatch.setattr(core, "available_cpus", lambda: threads)
    np.testing.assert_array_equal(model.apply(scan), expected)
    lazy = model.apply(da.from_array(scan, (10, 30, 110)))
    np.testing.assert_array_equal(lazy.compute(scheduler="threads", num_workers=threads), expected)


def test_several_threads_may_share_a_model():
    scans, model = [fractional((10, 30, 50), seed) for seed in range(8)], model_of()
    with ThreadPoolExecutor(4) as pool:
        masks = list(pool.map(model.apply, scans))
    np.testing.assert_array_equal(masks, [model.apply(scan) for scan in scans])


def test_a_lazy_mask_reads_only_the_chunks_around_what_is_asked_for():
    read = set()

    def note(block, block_id=None):
        read.add(block_id[0])
        return block

    scan = da.from_array(noisy((40, 8, 8)), (4, 8, 8)).map_blocks(note, meta=np.empty((0, 0, 0)))
    mask = model_of().apply(scan)
    assert not read
    mask[21].compute()
    assert read == {4, 5, 6}


def test_results_computed_together_are_not_mixed_up():
    scans, models = [noisy((6, 8, 8), seed) for seed in range(2)], [model_of(), model_of(threshold=95)]
    jobs = [(f, scan) for model in models for f in (model.apply, model.threshold_map) for scan in scans]
    results = da.compute(*(method(da.from_array(scan, 4)) for method, scan in jobs))
    np.testing.assert_array_equal(results, [method(scan) for method, scan in jobs])


def test_a_volume_stays_lazy_and_other_arrays_are_computed():
    scan, model = noisy((6, 8, 8)), model_of()
    np.testing.assert_array_equal(model.apply(Volume(scan)).compute(), model.apply(scan))
    np.testing.assert_array_equal(model.apply(zarr.array(scan)), model.apply(scan), strict=True)


def test_a_lazy_array_of_unknown_size_is_refused():
    scan = da.from_array(noisy((6, 8, 8)), 4)
    with pytest.raises(FaithError, match="compute_chunk_sizes"):
        model_of().apply(scan[scan[:, 0, 0] > 0])
