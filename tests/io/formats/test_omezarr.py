import shutil

import numpy as np
import pytest
import zarr

from napari_faith import FaithError, open_volume
from tests.io.files import check, ome_zarr, voxels

SCAN = voxels((6, 8, 10))


@pytest.mark.parametrize("storage", [{"zarr_format": 2}, {}, {"shards": (4, 8, 8)}])
def test_plain_zarr(tmp_path, storage):
    zarr.create_array(tmp_path / "scan", data=SCAN, chunks=(2, 4, 4), **storage)
    array = check(tmp_path / "scan", SCAN).array
    assert array.chunks == (2, 4, 4)
    np.testing.assert_array_equal(array[::-2, 3, 1:9:3], SCAN[::-2, 3, 1:9:3])


def test_named_axes_give_the_order(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", data=SCAN.T, dimension_names=("x", "y", "z"))
    check(tmp_path / "scan.zarr", SCAN)


def test_arrays_in_a_group_are_listed_and_picked(tmp_path):
    group = zarr.open_group(tmp_path / "scan.zarr")
    group["a/raw"], group["filtered"] = SCAN, SCAN // 2
    with pytest.raises(FaithError, match=r"(?s)2 datasets.*a/raw: 6 × 8 × 10.*filtered"):
        open_volume(tmp_path / "scan.zarr")
    check(tmp_path / "scan.zarr", SCAN, dataset="a/raw")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_levels_channels_and_geometry(tmp_path, version):
    path = ome_zarr(tmp_path / "scan.ome.zarr", np.stack([SCAN // 2, SCAN]), version)
    with pytest.raises(FaithError, match=r"(?s)2 channels.*0: 80 kV.*1: 140 kV"):
        open_volume(path)
    volume = check(path, SCAN, (3, 2, 1), "µm", channel="140 kV")
    assert volume.geometry.origin == (30, 20, 10)
    np.testing.assert_array_equal(volume.levels[0][...], SCAN[::2, ::2, ::2])
    shutil.rmtree(path / "0")
    with pytest.raises(FaithError, match="full-resolution array '0' is missing"):
        open_volume(path, channel=0)


def test_a_damaged_chunk_names_the_scan(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", data=SCAN)
    (tmp_path / "scan.zarr/c/0/0/0").write_bytes(b"damaged")
    with pytest.raises(FaithError, match=r"Cannot read .*scan\.zarr"):
        open_volume(tmp_path / "scan.zarr").data.compute()


def test_a_chunk_too_large_to_decode_is_refused(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", shape=(4000,) * 3, chunks=(4000,) * 3, dtype="u2")
    with pytest.raises(FaithError, match=r"limit is 4 GiB.*smaller chunks"):
        open_volume(tmp_path / "scan.zarr")
