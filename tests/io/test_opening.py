import subprocess
import sys

import dask
import numpy as np
import pytest

from napari_faith import FaithError, open_volume
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Volume
from tests.io.files import check, voxels

SCAN = voxels()


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "scan.npy", SCAN)
    return tmp_path / "scan.npy"


def test_a_format_loads_no_library_but_its_own(path):
    code = "import sys, napari_faith; napari_faith.open_volume(sys.argv[1]).array[0]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    heavy = "dask h5py imagecodecs mrcfile napari nibabel nrrd numba olefile PIL pydicom scipy tifffile zarr"
    assert not set(heavy.split()) & set(loaded.stdout.split())


def test_content_counts_for_more_than_the_suffix(path):
    check(path.rename(path.with_suffix(".tif")), SCAN)


def test_spacing_and_unit_replace_the_files(path):
    check(str(path), SCAN, (3, 2, 1), "µm", spacing=np.array([3, 2, 1]), unit="Microns")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": (1, 2)}, "one positive number, or three"),
        ({"spacing": 0}, "one positive number, or three"),
        ({"channel": 1}, "no channels to pick from"),
        ({"dtype": "uint8"}, "describes its own layout"),
    ],
)
def test_an_option_is_never_ignored(path, options, message):
    with pytest.raises(FaithError, match=message):
        open_volume(path, **options)


def test_what_is_no_scan(tmp_path):
    (tmp_path / "notes.txt").write_text("notes")
    (tmp_path / "folder").mkdir()
    (tmp_path / "empty.tif").touch()
    messages = {
        "notes.txt": "not in a format that we read",
        "folder": "holds no TIFF",
        "empty.tif": "is empty",
        "absent.tif": "does not exist",
    }
    for name, message in messages.items():
        with pytest.raises(FaithError, match=f"{name} .*{message}"):
            open_volume(tmp_path / name)
    with pytest.raises(FaithError, match="path of a file or folder"):
        open_volume(SCAN)


def test_a_folder_of_several_volumes_lists_them(path):
    check(path.parent, SCAN)
    np.save(path.with_name("other.npy"), SCAN)
    with pytest.raises(FaithError, match=r"other\.npy, scan\.npy"):
        open_volume(path.parent)


def test_an_unfinished_run_is_refused(path):
    (partial := path.with_name(".mask.npy.faith-partial")).mkdir()
    for place in (partial, path.rename(partial / "mask.npy")):
        with pytest.raises(FaithError, match=r"unfinished run.*writing mask\.npy"):
            open_volume(place)


def test_the_dask_name_follows_file_and_options(path):
    np.save(path, [SCAN, SCAN])
    name = open_volume(path, channel=0).data.name
    assert open_volume(path, channel=0).data.name == name
    assert open_volume(path, channel=1).data.name != name
    np.save(path, [SCAN, SCAN, SCAN])
    assert open_volume(path, channel=0).data.name != name


def test_a_huge_scan_has_a_small_graph_of_whole_slices(path):
    data = Volume(RawArray(path, (2000, 1000, 1000), "u2")).data
    assert data.chunksize == (8, 1000, 1000)
    assert len(data.dask) <= 251


def test_a_side_view_reads_only_its_own_voxels(path, monkeypatch):
    boxes, read_box = [], RawArray.read_box
    monkeypatch.setattr(RawArray, "read_box", lambda self, *box: boxes.append(box) or read_box(self, *box))
    with dask.config.set({"optimization.fuse.active": False}):
        np.testing.assert_array_equal(open_volume(path).data[:, 2, ::-2], SCAN[:, 2, ::-2])
    assert boxes == [(range(5), range(2, 3), range(0, 7, 2))]


def test_the_dask_array_behaves_like_any_other(path):
    data = open_volume(path).data
    for key in (np.s_[[0, 3], 1], np.s_[None, ..., 2], np.s_[3:3], np.s_[1, 2, 3]):
        np.testing.assert_array_equal(data[key], SCAN[key])
    np.testing.assert_array_equal(data.persist().copy().rechunk(2)[1:][0], SCAN[1])
    data[1] = 0
    assert not data[1].compute().any()
