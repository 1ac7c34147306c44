"""NRRD, NIfTI, MetaImage, MRC, Amira, .rek, .txm, .npy and bare raw data."""

import pickle
import tempfile
from types import SimpleNamespace

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk

from napari_faith import FaithError, open_volume
from napari_faith.io.voxels import packed
from tests.io.files import OBLIQUE, amira, check, cut, itk_image, rek, txm, voxels


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr", ".mha", ".mhd", ".nii", ".nii.gz", ".hdr"])
def test_what_itk_writes(tmp_path, suffix, compressed, dtype):
    sitk.WriteImage(itk_image(scan := voxels(dtype=dtype)), path := tmp_path / f"scan{suffix}", compressed)
    volume = check(path, scan)
    np.testing.assert_allclose(volume.geometry.affine, OBLIQUE.affine, atol=1e-5)
    assert not volume.is_mask
    cut(volume.files[-1], 30)
    with pytest.raises(FaithError, match=f"{volume.files[-1].name}.*truncated"):
        open_volume(path)


@pytest.mark.parametrize("encoding", ["ascii", "bzip2"])
def test_nrrd_in_ras_with_channels(tmp_path, encoding):
    scan = voxels((5, 6, 7, 2), "int16")
    header = {
        "encoding": encoding,
        "space": "right-anterior-superior",
        "space directions": [[np.nan] * 3, [1, 0, 0], [0, 2, 0], [0, 0, 3]],
        "space origin": [10, 20, 30],
    }
    nrrd.write(str(tmp_path / "scan.nrrd"), scan, header, index_order="C")
    volume = check(tmp_path / "scan.nrrd", scan[..., 1], channel=1)
    assert (volume.geometry.affine @ (1, 1, 1, 1)).tolist() == [33, -22, -11, 1]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_is_rescaled_and_its_time_points_picked(tmp_path, kind):
    image = kind((scan := voxels((2, 5, 6, 7), "int16")).T, np.diag([1, 2, 3, 1]))
    image.header.set_slope_inter(0.5, -100)
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename(tmp_path / "scan.nii")
    with pytest.raises(FaithError, match="2 time points"):
        open_volume(tmp_path / "scan.nii")
    check(tmp_path / "scan.nii", scan[1] * 0.5 - 100, (3, 2, 1), "µm", time=1)


def test_nifti_that_a_browser_unpacked(tmp_path):
    sitk.WriteImage(itk_image(voxels()), tmp_path / "scan.nii")
    check((tmp_path / "scan.nii").rename(tmp_path / "scan.NII.GZ"), voxels())


@pytest.mark.parametrize(
    ("name", "compression"), [("a.mrc", None), ("a.map.gz", "gzip"), ("a.mrc.bz2", "bzip2"), ("a.rec.gz", "gzip")]
)
@pytest.mark.parametrize("dtype", ["int8", ">i2", "uint16", "float16", "float32"])
def test_mrc(tmp_path, name, compression, dtype):
    with mrcfile.new(tmp_path / name, scan := voxels(dtype=dtype) // 16, compression) as file:
        file.voxel_size = (1, 2, 3)
        file.set_extended_header(np.zeros(40, "V1"))
    check(tmp_path / name, scan, (3, 2, 1), "Å")


@pytest.mark.parametrize(
    ("encoding", "codec", "dtype"),
    [
        ("BINARY-LITTLE-ENDIAN", None, "uint16"),
        ("BINARY", None, "float32"),
        ("ASCII", None, "int16"),
        ("BINARY-LITTLE-ENDIAN", "HxZip", "int16"),
        ("BINARY", "HxByteRLE", "uint8"),
    ],
)
def test_amira(tmp_path, encoding, codec, dtype):
    scan = voxels(dtype=dtype)
    scan[1:3] = 9
    (path := tmp_path / "scan.am").write_bytes(amira(scan, encoding, codec))
    assert check(path, scan, (2.5, 0.75, 0.5)).geometry.origin == (3, 2, 1)
    cut(path, 30)
    with pytest.raises(FaithError, match=r"scan\.am.*truncated"):
        open_volume(path)


@pytest.mark.parametrize("dtype", ["uint8", "<u2", "<f4"])
def test_rek(tmp_path, dtype):
    (path := tmp_path / "scan.rek").write_bytes(rek(scan := voxels(dtype=dtype)))
    check(path, scan, (25, 12.5, 12.5), "µm")
    cut(path, 1)
    with pytest.raises(FaithError, match=r"scan\.rek.*truncated"):
        open_volume(path)


@pytest.mark.parametrize("scatter", [False, True])
@pytest.mark.parametrize(("shape", "dtype"), [((103, 6, 7), "<u2"), ((3, 30, 41), "<f4")])
def test_txm(tmp_path, shape, dtype, scatter):
    (path := tmp_path / "scan.txm").write_bytes(txm(scan := voxels(shape, dtype), scatter=scatter))
    check(path, scan, (1.25,) * 3, "µm")
    cut(path, 3000)
    with pytest.raises(FaithError, match=r"scan\.txm"):
        open_volume(path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [">u2", "float16", "int64"])
def test_npy(tmp_path, order, dtype):
    np.save(path := tmp_path / "scan.npy", np.asarray(scan := voxels(dtype=dtype), order=order))
    check(path, scan)
    np.save(path, np.asarray([[scan // 2, scan]], order=order))
    check(path, scan, channel=1)


@pytest.mark.parametrize(
    "array", [np.zeros((2, 2, 2), complex), np.zeros((2, 2, 2), object), np.zeros(5), np.zeros((0, 2, 2))]
)
def test_npy_that_is_no_scan(tmp_path, array):
    np.save(tmp_path / "scan.npy", array)
    with pytest.raises(FaithError, match=r"scan\.npy"):
        open_volume(tmp_path / "scan.npy")


@pytest.mark.parametrize("name", ["scan.raw", "scan.dat", "scan.img"])
def test_bare_raw_data(tmp_path, name):
    (path := tmp_path / name).write_bytes(bytes(11) + (scan := voxels(dtype=">i2")).tobytes())
    with pytest.raises(FaithError, match=r"431 bytes.*--shape"):
        open_volume(path)
    layout = {"shape": scan.shape, "dtype": "int16", "byte_order": "big", "offset": 11}
    volume = check(path, scan, (0.1,) * 3, "µm", **layout, spacing=0.1, unit="um")
    check(path, scan, (0.1,) * 3, "µm", **volume.options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (5, 6, 8)}, "has 420 bytes.*should have 480"),
        ({"dtype": "uint8"}, "has 420 bytes.*should have 210"),
        ({"shape": (30, 7)}, "three whole numbers"),
        ({"shape": (10**6,) * 3}, "limits"),
        ({"dtype": "grey"}, "one of uint8"),
        ({"byte_order": "intel"}, "little or big"),
        ({"offset": -1}, "0 or more"),
    ],
)
def test_a_wrong_layout(tmp_path, change, message):
    voxels().tofile(tmp_path / "scan.raw")
    with pytest.raises(FaithError, match=message):
        open_volume(tmp_path / "scan.raw", **{"shape": (5, 6, 7), "dtype": "uint16", **change})


@pytest.fixture
def large_stream(tmp_path, monkeypatch):
    """A compressed file that counts as too large to unpack on opening."""
    monkeypatch.setattr(packed, "EAGER_BYTES", 0)
    sitk.WriteImage(itk_image(voxels()), tmp_path / "scan.nii.gz")
    return tmp_path / "scan.nii.gz"


def test_a_large_stream_is_unpacked_once_and_only_when_read(large_stream, monkeypatch):
    calls, create = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: calls.append(options) or create(**options))
    array = open_volume(large_stream).array
    assert not calls
    for z in (4, 0):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(array))[z], voxels()[z])
    assert len(calls) == 1


def test_a_large_stream_that_is_cut_short_is_refused_on_opening(large_stream):
    cut(large_stream, 20)
    with pytest.raises(FaithError, match="truncated"):
        open_volume(large_stream)


def test_no_room_to_unpack_is_refused_at_once(large_stream, monkeypatch):
    monkeypatch.setattr(packed.shutil, "disk_usage", lambda folder: SimpleNamespace(free=100))
    with pytest.raises(FaithError, match="Set TMPDIR to a folder with room, or save the scan uncompressed"):
        open_volume(large_stream)
