import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import napari_faith as faith
from napari_faith.engine import layout
from tests.run.scenes import cleaned, use_blocks, voxels


def check(mask, **steps):
    report = faith.clean(mask, "clean.zarr", overwrite=True, workers=1, **steps)
    right = cleaned(mask, **steps)
    np.testing.assert_array_equal(voxels("clean.zarr"), right)
    counts = (right & mask).sum(), (right & ~mask).sum(), (mask & ~right).sum()
    assert (report.kept, report.added, report.removed) == counts
    return right


def random_case(seed, patch):
    """Values from 0 to 1 in a shape that is cut two or three times along each axis, and random steps."""
    rng = np.random.default_rng(seed)
    chunk = (
        2 * int(rng.integers(1, 3)),
        2 * int(rng.integers(1, 5)),
        int(rng.choice([2, 6, 10, 64, 70, 130])),
    )
    use_blocks(patch, chunk, column=int(rng.integers(1, 3)))
    shape = rng.integers(np.add(chunk, 1), np.multiply(chunk, (4, 3, 3)) + 1)
    noise = ndimage.uniform_filter(rng.random(shape), rng.integers(1, 3, 3))
    steps = {"min_size": int(rng.choice([0, 2, 5, 30])), "largest": seed % 3 == 0}
    steps["fill_holes"] = int(rng.choice([0, 1, 4, 1000]))
    return noise.argsort(None).argsort().reshape(shape) / noise.size, steps


@pytest.mark.parametrize("seed", range(40))
def test_equals_scipy_on_random_masks_and_blocks(seed, monkeypatch):
    values, steps = random_case(seed, monkeypatch)
    # Parts join up at a tenth of the volume, and holes at seven tenths.
    check(values < [0.04, 0.1, 0.15, 0.65, 0.8][seed % 5], **steps)


@pytest.mark.parametrize("seed", range(100, 112))
def test_attached_equals_scipy_on_random_masks_and_blocks(seed, monkeypatch):
    values, steps = random_case(seed, monkeypatch)
    # The model finds the top 12 %, and its global threshold the top 2 %.
    model = faith.Model.from_dict(faith.Model.plain(0.98).to_dict() | {"weights": {"bias": -0.1}})
    right = cleaned(model.apply(values), values >= 0.98, attached=True, **steps)
    faith.segment(values, model, "mask.zarr", attached=True, workers=1, **steps)
    np.testing.assert_array_equal(voxels("mask.zarr"), right)


def spiral():
    """One voxel thick, with steps across faces, edges and corners."""
    turn = np.linspace(0, 8 * np.pi, 6000)
    path = np.array([1 + 0.6 * turn, 20 + (4 + 0.55 * turn) * np.sin(turn), 20 + (4 + 0.55 * turn) * np.cos(turn)])
    mask = np.zeros((18, 41, 41), bool)
    mask[tuple(path.round().astype(int))] = True
    return mask


@pytest.mark.parametrize("short", [0, 1])
def test_a_spiral_through_many_blocks_is_counted_to_the_voxel(short, monkeypatch):
    use_blocks(monkeypatch, (4, 8, 10), column=1)
    mask = spiral()
    assert check(mask, min_size=int(mask.sum()) + short).any() == (not short)


@pytest.mark.parametrize("short", [0, 1])
def test_a_spiral_tunnel_is_one_hole(short, monkeypatch):
    use_blocks(monkeypatch, (6, 12, 16), column=1)
    tunnel = np.pad(ndimage.binary_dilation(spiral()), 1)
    assert check(~tunnel, fill_holes=int(tunnel.sum()) - short).all() == (not short)


@pytest.mark.parametrize("step", [s for s in np.ndindex(3, 3, 3) if s > (1, 1, 1)])
def test_two_voxels_touch_across_every_face_edge_and_corner(step, monkeypatch):
    use_blocks(monkeypatch, (2, 2, 2), column=1)
    mask = np.zeros((4, 4, 4), bool)
    first = np.where(np.equal(step, 0), 2, 1)
    mask[tuple(first)] = mask[tuple(first + step - 1)] = True
    assert check(mask, min_size=2).sum() == 2


def test_of_equally_large_parts_the_first_stays(monkeypatch):
    use_blocks(monkeypatch, (4, 4, 4), column=1)
    mask = np.zeros((8, 8, 8), bool)
    mask[2, 1, 1:3] = mask[1, 5, 5:7] = mask[5, 3:5, 0] = True
    assert check(mask, largest=True)[1, 5, 5]


def test_all_but_zero_and_nan_is_foreground():
    with pytest.warns(faith.FaithWarning, match="All but 0 are taken as one mask"):
        faith.clean(np.array([[[0, 255, -1, np.nan, 0.5]]]), "mask.tif")
    assert voxels("mask.tif").tolist() == [[[0, 1, 1, 0, 1]]]


@pytest.mark.parametrize("steps", [{"min_size": 2}, {"largest": True}, {"fill_holes": 1}])
def test_memory_follows_the_block_and_not_the_number_of_specks(steps, monkeypatch):
    use_blocks(monkeypatch, (16, 128, 128), column=2)
    z, y, x = np.ogrid[:64, :256, :256]
    # As many parts, or holes, as there can be: half a million and two million.
    mask = (z + y + x) % 2 == 0 if "fill_holes" in steps else (z | y | x) % 2 == 0
    faith.clean(mask[:40, :9, :9], "compiles.zarr", **steps)
    peak = np.inf
    for attempt in range(2):  # in one of them, Python's table of interned strings may double, by megabytes
        tracemalloc.start()
        try:
            report = faith.clean(mask, f"clean-{attempt}.zarr", workers=1, **steps)
            peak = min(peak, tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert report.added + report.removed > 500_000
    assert peak < 1.5 * layout.CLEAN_UP_BYTES_PER_VOXEL * 32 * 128 * 128
