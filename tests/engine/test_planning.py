"""Operations on fields, in any blocks, against SciPy on the whole volume."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from napari_faith.engine.driver import Driver
from napari_faith.engine.fields import MemoryStore
from napari_faith.engine.layout import Layout
from napari_faith.engine.planning import Engine
from napari_faith.volume.regions import split, whole


def computed(values, plan, rng, spacing=(1, 1, 1)):
    chunk = tuple(rng.integers(2, (6, 12, 80)).tolist())
    layout = Layout(chunk, chunk, (2 * chunk[0], *chunk[1:]))
    engine = Engine(lambda name: MemoryStore(Path(name)), layout, values.shape, spacing=spacing)
    field = engine.new_field("given", values.dtype)
    for region in split(whole(values.shape), chunk):
        field.write(region, values[region])
    result = plan(engine, field)
    for stage in engine.stages:
        Driver.local(2).run(stage)
    return result.read(whole(values.shape))


@pytest.mark.parametrize("seed", range(12))
def test_distances_are_exact_for_any_voxel_size(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, (14, 30, 150))) > rng.choice([0.0005, 0.02, 0.5])
    mask[*rng.integers(mask.shape)] = False
    spacing = tuple(rng.uniform(0.2, 3, 3) * rng.choice([1e-9, 1, 1e6])) if seed % 3 else (1, 1, 1)
    found = computed(mask, Engine.distances, rng, spacing)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, ndimage.distance_transform_edt(mask, spacing), rtol=1e-6)


def test_a_full_mask_is_infinitely_far_from_any_background():
    assert np.isposinf(computed(np.ones((3, 4, 5), bool), Engine.distances, np.random.default_rng(0))).all()


@pytest.mark.parametrize("dtype", ["?", "u2", "u4", "f4"])
def test_a_map_with_a_halo_has_no_seams(dtype):
    rng = np.random.default_rng(1)
    values = (rng.integers(0, 60_000, (9, 20, 90)) * (rng.random((9, 20, 90)) < 0.05)).astype(dtype)

    def widened(array):
        return ndimage.maximum_filter(array, (3, 1, 7))

    found = computed(values, lambda engine, field: engine.map(widened, field, halo=(1, 0, 3), dtype=dtype), rng)
    assert found.dtype == values.dtype
    np.testing.assert_array_equal(found, widened(values))
