"""What holds for every format: any box is right, from any thread, and damage gives only our own error."""

import os
import pickle
import random
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import mrcfile
import numpy as np
import psutil
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image

from napari_faith import FaithError, FaithWarning, open_volume, read_seeds
from napari_faith.io.voxels import uncompressed
from tests.io import files
from tests.io.files import voxels

#: Raise this in the environment for a longer search.
ROUNDS = int(os.environ.get("FAITH_DAMAGE_ROUNDS", "40"))
SCAN = voxels()
WORDS = (
    b"0",
    b"-1",
    b"1",
    b"2",
    b"65536",
    b"9" * 25,
    b"1e308",
    b"1e-320",
    b"nan",
    b"",
    b"1,5",
    b"x",
    b"%s",
    b"..",
)


def _bytes(content):
    return lambda path: path.write_bytes(content)


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=SCAN, chunks=(2, 4, 3), compression="gzip", shuffle=True)


def _skyscan(path):
    path.write_text(files.skyscan_log("s"), encoding="utf-8")
    for number, image in enumerate(SCAN, 98):
        Image.fromarray(image).save(path.with_name(f"s{number:08}.png"))


MAKERS = {
    **{f"scan{s}": lambda path: files.with_header(path.parent, path.suffix) for s in files.HEADERS},
    **{
        f"scan{suffix}": lambda path: sitk.WriteImage(files.itk_image(SCAN), path, True)
        for suffix in (".nrrd", ".mha", ".nii", ".nii.gz")
    },
    "scan.am": _bytes(files.amira(SCAN)),
    "zip.am": _bytes(files.amira(SCAN, codec="HxZip")),
    "text.am": _bytes(files.amira(SCAN, "ASCII")),
    "scan.rek": _bytes(files.rek(SCAN)),
    "scan.txm": _bytes(files.txm(SCAN, scatter=True)),
    "scan.npy": lambda path: np.save(path, np.asfortranarray(SCAN)),
    "scan.mrc": lambda path: mrcfile.write(path, SCAN),
    "scan.dcm": lambda path: files.save_dicom(path, files.dicom(SCAN, RescaleSlope=1, RescaleIntercept=0)),
    "scan.tif": lambda path: tifffile.imwrite(path, SCAN, imagej=True, byteorder=">"),
    "lzw.tif": lambda path: tifffile.imwrite(path, SCAN, compression="lzw", metadata=None),
    "s.log": _skyscan,
    "scan.h5": _hdf5,
    "zarr.json": lambda path: zarr.create_array(path.parent, data=SCAN, chunks=(3, 4, 4)),
}


def random_key(rng, shape):
    def part(n):
        ends = [None, *range(-n - 1, n + 2)]
        return (
            rng.randrange(-n, n)
            if rng.random() < 0.2
            else slice(*rng.choices(ends, k=2), rng.choice([1, 1, 2, 3, -1, -2]))
        )

    return tuple(map(part, shape))[: rng.choice([1, 2, 3, 3, 3])]


def damage(rng, data):
    data, at = bytearray(data), rng.randrange(min(len(data), rng.choice([40, 400, len(data)])))
    numbers, lines = list(re.finditer(rb"\d[\d.]*", data)), bytes(data).split(b"\n")
    match rng.randrange(7):
        case 0:
            return data[:at]
        case 1:
            data[at] ^= 1 << rng.randrange(8)
        case 2:
            data[at : at + 4] = rng.choice([b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"])
        case 3:
            data[at : at + rng.randrange(9)] = rng.randbytes(rng.randrange(9))
        case 4:
            lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
            return b"\n".join(lines)
        case _ if numbers:
            start, end = rng.choice(numbers).span()
            return data[:start] + rng.choice(WORDS) + data[end:]
    return data


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.filterwarnings("ignore:The handedness")
def test_any_box_from_any_thread_after_pickling(tmp_path, name):
    MAKERS[name](tmp_path / name)
    array = pickle.loads(pickle.dumps(open_volume(tmp_path / name).array))
    rng = random.Random(name)
    keys = [random_key(rng, SCAN.shape) for _ in range(60)]
    with ThreadPoolExecutor(4) as pool:
        for key, box in zip(keys, pool.map(array.__getitem__, keys), strict=True):
            assert np.array_equal(box, SCAN[key]), key
    array[...].fill(0)
    assert np.array_equal(array, SCAN)


@pytest.mark.parametrize("order", "CF")
def test_boxes_through_small_buffers_and_maps_leave_nothing_open(tmp_path, monkeypatch, order):
    monkeypatch.setattr(uncompressed, "_BUFFER_BYTES", 700)
    monkeypatch.setattr(uncompressed, "_MAP_BYTES", 5000)
    scan = voxels((40, 50, 120), ">u2")
    np.save(tmp_path / "scan.npy", np.asarray(scan, order=order))
    array, rng = open_volume(tmp_path / "scan.npy").array, random.Random(0)
    for key in [np.s_[:, :, 7], np.s_[7], *(random_key(rng, scan.shape) for _ in range(150))]:
        assert np.array_equal(array[key], scan[key]), key
    assert len(pickle.dumps(array)) < 1000
    assert not [file for file in psutil.Process().open_files() if file.path.endswith("scan.npy")]
    files.cut(tmp_path / "scan.npy", 5000)
    for key in (np.s_[-1, :, :], np.s_[:, :, -1]):
        with pytest.raises(FaithError, match="truncated"):
            array[key]


@pytest.mark.parametrize("name", MAKERS)
def test_damage_gives_only_our_own_error(tmp_path, name):
    MAKERS[name](path := tmp_path / name)
    whole, rng, refused = path.read_bytes(), random.Random(name), 0
    for _ in range(ROUNDS):
        path.write_bytes(damage(rng, whole))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FaithWarning)
            try:
                volume = open_volume(path)
                assert volume.array[-9:, -9:, -9:].dtype == volume.dtype
            except FaithError as error:
                refused += tmp_path.name in str(error)
                continue
        assert np.isfinite(volume.geometry.affine).all()
        assert min(volume.spacing) > 0
    assert refused


def test_damaged_seeds_give_only_our_own_error(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(10 * ROUNDS):
        whole = 'Seeds\nz,y,x,kind\n1,2.5,"3",include\n40,50,60,exclude\n'.encode(rng.choice(["utf-8", "utf-16"]))
        (tmp_path / "seeds.csv").write_bytes(damage(rng, whole))
        try:
            assert [seeds.shape[1:] for seeds in read_seeds(tmp_path / "seeds.csv")] == [(3,), (3,)]
        except FaithError:
            refused += 1
    assert refused
