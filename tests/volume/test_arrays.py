import dask.array as da
import h5py
import numpy as np
import zarr

from napari_faith.volume.arrays import chunk_shape, decoded_unit

VOXELS = np.zeros((6, 8, 10), np.uint8)


def test_the_chunks_of_each_library(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        chunked = (
            da.from_array(VOXELS, ((1, 2, 2, 1), 3, -1)),
            zarr.array(VOXELS, chunks=(2, 3, 64)),
            file.create_dataset("chunked", data=VOXELS, chunks=(2, 3, 10)),
        )
        assert [(decoded_unit(array), chunk_shape(array)) for array in chunked] == [((2, 3, 10),) * 2] * 3
        for array in (VOXELS, file.create_dataset("plain", data=VOXELS)):
            assert (decoded_unit(array), chunk_shape(array)) == (None, (1, 1, 1))
