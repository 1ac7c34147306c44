import numpy as np
import pytest
import zarr
from skimage.measure import block_reduce

import napari_faith as faith
from napari_faith.volume import Geometry
from tests.run.scenes import use_blocks


@pytest.mark.parametrize("spacing", [(1, 1, 1), (4, 1, 1), (1, 1, 3)])
@pytest.mark.parametrize("value", [1, 255])
def test_a_coarse_voxel_is_set_if_any_under_it_is(spacing, value, monkeypatch):
    use_blocks(monkeypatch, (6, 24, 32))
    mask = np.random.default_rng(0).random((19, 70, 67)) < 0.002
    faith.clean(faith.Volume(mask, Geometry(spacing, "mm")), "mask.zarr", value=value)
    group = zarr.open_group("mask.zarr")
    datasets = group.attrs["ome"]["multiscales"][0]["datasets"]
    for dataset in datasets:
        factors = np.divide(dataset["coordinateTransformations"][0]["scale"], spacing).astype(int)
        level = group[dataset["path"]][...]
        np.testing.assert_array_equal(level, value * block_reduce(mask, tuple(factors), np.max))
    assert len(datasets) >= 4
    assert max(level.shape) <= 16


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_independent_library_accepts_it_as_ome_zarr():
    from ome_zarr_models.v05.image import Image

    faith.clean(faith.Volume(np.ones((2, 300, 3)), Geometry((1, 2, 3), "µm")), "mask.zarr")
    (multiscale,) = Image.from_zarr(zarr.open_group("mask.zarr")).ome_attributes.multiscales
    assert [(axis.name, axis.unit) for axis in multiscale.axes] == [(name, "micrometer") for name in "zyx"]
