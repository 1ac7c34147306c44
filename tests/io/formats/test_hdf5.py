import h5py
import numpy as np
import pytest

from napari_faith import FaithError, open_volume
from tests.io.files import check, cut, voxels

SCAN = voxels()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Schädel.h5"


@pytest.mark.parametrize("dtype", ["uint8", ">i2", "float32"])
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"chunks": (2, 4, 3)},
        {"chunks": (2, 4, 3), "compression": "gzip"},
        {"chunks": (2, 4, 3), "compression": "gzip", "shuffle": True},
        {"chunks": (2, 4, 3), "compression": "gzip", "fletcher32": True},
        {"chunks": (2, 4, 3), "compression": "lzf"},
    ],
)
def test_storage(path, storage, dtype):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/volume", data=(scan := voxels(dtype=dtype)), **storage)
        file["entry/angles"] = np.arange(9)
    array = check(path, scan).array
    assert array.chunks == storage.get("chunks")
    np.testing.assert_array_equal(array[1::3, 3:5, ::-6], scan[1::3, 3:5, ::-6])
    cut(path, 30)
    with pytest.raises(FaithError, match=f"{path.name}.*truncated"):
        open_volume(path)


def test_chunks_that_were_never_written_hold_the_fill_value(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", (2, 5, 6, 7), "u2", chunks=(2, 2, 3, 3), compression="gzip", fillvalue=9)
    check(path, np.full(SCAN.shape, 9), channel=1)
    with h5py.File(path, "a") as file:
        file["v"][1, :2] = SCAN[:2]
    check(path, np.concatenate([SCAN[:2], np.full((3, 6, 7), 9)]), channel=1)


def test_datasets_are_listed_and_picked(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/dark"] = SCAN, SCAN[:2]
        file["exchange/data"].attrs["element_size_um"] = (3, 2, 1)
    with pytest.raises(FaithError, match=r"(?s)2 datasets.*/exchange/dark: 2 × 6 × 7.*/exchange/data: 5 × 6 × 7"):
        open_volume(path)
    with pytest.raises(FaithError, match=r"(?s)no dataset 'volume'.*/exchange/data"):
        open_volume(path, dataset="volume")
    check(path, SCAN, (3, 2, 1), "µm", dataset="exchange/data")


def test_nexus_names_its_volume_and_axes(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = SCAN
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/flat"] = SCAN[:2]
        group = file.create_group("entry/data")
        group["volume"] = h5py.ExternalLink("frames.h5", "frames")
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "data"
        group.attrs.update(signal="volume", axes=["z", "y", "x"])
        for name, length, step in zip("zyx", SCAN.shape, (2, -0.5, 0.25), strict=True):
            group[name] = 10 + step * np.arange(length)
            group[name].attrs["units"] = "mm"
    volume = check(tmp_path / "scan.nxs", SCAN, (2, 0.5, 0.25), "mm")
    assert (volume.geometry.affine @ (1, 1, 1, 1)).tolist() == [12, 9.5, 10.25, 1]


def test_axis_labels_give_the_order(path):
    with h5py.File(path, "w") as file:
        for dimension, label in zip(file.create_dataset("v", data=SCAN.T).dims, "xyz", strict=True):
            dimension.label = label
    check(path, SCAN)


def test_a_missing_part_of_a_virtual_dataset_is_not_read_as_zeros(path):
    with h5py.File(part := path.with_name("part.h5"), "w") as file:
        file["v"] = SCAN
    layout = h5py.VirtualLayout(SCAN.shape, SCAN.dtype)
    layout[...] = h5py.VirtualSource(part.name, "v", SCAN.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("v", layout)
    check(path, SCAN)
    part.unlink()
    with pytest.raises(FaithError, match=r"part\.h5, which is missing"):
        open_volume(path)


def test_an_unknown_compression_names_the_remedy(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", SCAN.shape, "u2", compression=511, allow_unknown_filter=True)
    with pytest.raises(FaithError, match=r"filter 511.*hdf5plugin"):
        open_volume(path)
