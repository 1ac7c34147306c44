import gzip
import io
import zlib
from dataclasses import replace

import dask.array as da
import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from ome_zarr_models.v05.image import Image
from PIL import Image as Picture

from napari_faith import FaithError, clean, open_volume
from napari_faith.io import writing
from napari_faith.io.formats.tiff import writer as tiff_writer
from napari_faith.io.voxels.packed import write_deflated
from napari_faith.io.writing import output_paths, write_mask
from napari_faith.volume import Geometry, Volume
from tests.io.files import OBLIQUE, check, dicom_series, itk_affine, itk_image, voxels

SUFFIXES = [".tif", ".ome.tif", "", ".nrrd", ".nii", ".nii.gz", ".mha", ".mhd", ".h5", ".vgi"]
MASK = (voxels() % 3 == 0).astype(np.uint8)


@pytest.mark.parametrize("value", [1, 255])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_we_read_back_voxels_and_geometry(tmp_path, suffix, value):
    path = tmp_path / f"Schädel 頭 mask{suffix}"
    write_mask(path, MASK * 7, OBLIQUE, value=value)
    volume = check(path, MASK * value, OBLIQUE.spacing, "mm")
    np.testing.assert_allclose(volume.geometry.affine, OBLIQUE.affine, atol=1e-5)
    assert volume.is_mask
    assert volume.dtype == np.uint8
    assert sorted(tmp_path.iterdir()) == sorted(output_paths(path))


@pytest.mark.parametrize("shape", [(1, 6, 7), (3, 6, 7), (4, 6, 3), (5, 1, 7), (5, 6, 1), (1, 1, 1)])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_shapes_that_look_like_colour_or_2d(tmp_path, suffix, shape):
    mask = voxels(shape) % 2
    write_mask(tmp_path / f"mask{suffix}", mask, Geometry())
    assert check(tmp_path / f"mask{suffix}", mask).geometry == Geometry()


@pytest.mark.parametrize("unit", ["µm", "Å", "nm", "inch", 'x" = <b>{[%'])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_unit_comes_back(tmp_path, suffix, unit):
    write_mask(tmp_path / f"mask{suffix}", MASK, replace(OBLIQUE, unit=unit))
    check(tmp_path / f"mask{suffix}", MASK, OBLIQUE.spacing, unit)


@pytest.mark.parametrize("suffix", [".nrrd", ".nii", ".nii.gz", ".mha", ".mhd"])
@pytest.mark.parametrize("source", [".nrrd", ".nii.gz", ".mha", "dicom"])
def test_itk_finds_the_mask_on_its_scan(tmp_path, source, suffix):
    if source == "dicom":
        path = tmp_path / "scan"
        tilted = [0.8, 0.6, 0, 0.6, -0.8, 0]
        dicom_series(path, voxels(), ImageOrientationPatient=tilted)
        scan = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)))
    else:
        sitk.WriteImage(itk_image(voxels()), path := tmp_path / f"scan{source}")
        scan = sitk.ReadImage(path)
    volume = open_volume(path)
    write_mask(tmp_path / f"mask{suffix}", volume.data > 30000, volume.geometry)
    mask = sitk.ReadImage(tmp_path / f"mask{suffix}")
    np.testing.assert_allclose(itk_affine(mask), itk_affine(scan), atol=1e-4)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(mask), sitk.GetArrayFromImage(scan) > 30000)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_nibabel_finds_the_mask_on_its_scan(tmp_path, suffix):
    sitk.WriteImage(itk_image(voxels()), tmp_path / "scan.nii")
    write_mask(tmp_path / f"mask{suffix}", MASK, open_volume(tmp_path / "scan.nii").geometry)
    scan, mask = nibabel.load(tmp_path / "scan.nii"), nibabel.load(tmp_path / f"mask{suffix}")
    np.testing.assert_allclose(mask.get_sform(), scan.affine, atol=1e-4)
    np.testing.assert_allclose(mask.get_qform(), scan.affine, atol=1e-4)
    np.testing.assert_array_equal(np.asarray(mask.dataobj).T, MASK)
    assert mask.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("suffix", [".nrrd", ".mha", ".mhd", ".nii.gz"])
@pytest.mark.parametrize(("unit", "millimetres"), [("nm", 1e-6), ("µm", 1e-3), ("mm", 1), ("inch", 25.4), (None, 1)])
def test_itk_finds_millimetres_and_we_find_the_scans_unit(tmp_path, suffix, unit, millimetres):
    geometry = Geometry((30, 20, 10), unit, (-400, 500, 600))
    write_mask(path := tmp_path / f"mask{suffix}", MASK, geometry)
    np.testing.assert_allclose(itk_affine(sitk.ReadImage(path))[:3], geometry.affine[:3] * millimetres, rtol=1e-6)
    np.testing.assert_allclose(open_volume(path).geometry.affine, geometry.affine, rtol=1e-6)
    assert open_volume(path).unit == unit


def test_ome_zarr_is_valid_and_every_level_lies_on_the_scan(tmp_path):
    mask = np.zeros((4, 20, 600), np.uint8)
    mask[1:3, 5:15, 100:500] = 1
    clean(Volume(mask, OBLIQUE), tmp_path / "mask.zarr", min_size=2)
    group = zarr.open_group(tmp_path / "mask.zarr", mode="r")
    (image,) = Image.from_zarr(group).attributes.ome.multiscales
    assert [(axis.name, axis.unit) for axis in image.axes] == [(name, "millimeter") for name in "zyx"]
    assert len(image.datasets) > 1
    for level in image.datasets:
        scale, shift = level.coordinateTransformations
        centre = np.argwhere(group[level.path][...]).mean(0) * scale.scale + shift.translation
        expected = np.argwhere(mask).mean(0) * OBLIQUE.spacing + OBLIQUE.origin
        assert (np.abs(centre - expected) <= (np.array(scale.scale) - OBLIQUE.spacing) / 2 + 1e-9).all()
    volume = check(tmp_path / "mask.zarr", mask)
    np.testing.assert_allclose(volume.geometry.affine, OBLIQUE.affine)
    assert volume.is_mask
    assert len(volume.levels) == len(image.datasets) - 1


def test_tiff_is_calibrated_as_imagej_reads_it(tmp_path):
    write_mask(tmp_path / "mask.tif", MASK, OBLIQUE)
    with Picture.open(tmp_path / "mask.tif") as picture:
        fields = dict(line.split("=") for line in picture.tag_v2[270].split())
        spacing = np.array([float(fields["spacing"]), 1 / picture.tag_v2[283], 1 / picture.tag_v2[282]], float)
    assert spacing == pytest.approx(OBLIQUE.spacing)
    assert [-float(fields[f"{axis}origin"]) for axis in "zyx"] * spacing == pytest.approx(OBLIQUE.origin)
    assert (fields["slices"], fields["unit"]) == ("5", "mm")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "mask.tif")), MASK)


def test_a_large_mask_becomes_an_ome_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_writer, "BIGTIFF_VOXELS", MASK.size - 1)
    write_mask(tmp_path / "mask.tif", MASK, OBLIQUE)
    with tifffile.TiffFile(tmp_path / "mask.tif") as file:
        assert file.is_bigtiff
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == list(OBLIQUE.spacing)
    check(tmp_path / "mask.tif", MASK, OBLIQUE.spacing, "mm")


def test_slice_files_sort_in_order(tmp_path):
    mask = voxels((12, 3, 4)) % 2
    write_mask(tmp_path / "mask", mask, OBLIQUE)
    np.testing.assert_array_equal([tifffile.imread(f) for f in sorted((tmp_path / "mask").iterdir())], mask)


def test_hdf5_has_the_voxel_size_for_fiji(tmp_path):
    write_mask(tmp_path / "mask.h5", MASK, OBLIQUE)
    with h5py.File(tmp_path / "mask.h5") as file:
        np.testing.assert_array_equal(file["mask"], MASK)
        assert file["mask"].attrs["element_size_um"] == pytest.approx((2500, 750, 500))


def test_vgi_describes_its_raw_file(tmp_path):
    write_mask(tmp_path / "mask.vgi", MASK, OBLIQUE)
    lines = (tmp_path / "mask.vgi").read_text().splitlines()
    assert {"Size = 7 6 5", "Name = mask.raw", "resolution = 0.5 0.75 2.5", "unit = mm"} <= set(lines)
    assert (tmp_path / "mask.raw").read_bytes() == MASK.tobytes()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_mask_is_streamed(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(writing, "SLAB_BYTES", 2 * MASK[0].size)
    events = []

    class Watched:
        shape, dtype = MASK.shape, MASK.dtype

        def __getitem__(self, key):
            events.append(f"read {len(MASK[key])}")
            return MASK[key]

    write_mask(tmp_path / f"mask{suffix}", Watched(), OBLIQUE, progress=lambda *done: events.append(done))
    assert events == [*(event for z in range(5) for event in ("read 1", (z, 5))), (5, 5)]


def test_progress_can_cancel(tmp_path):
    def cancel(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_mask(tmp_path / "mask.nrrd", da.from_array(MASK, 2), OBLIQUE, progress=cancel)


@pytest.mark.parametrize(
    ("name", "shape", "value", "message"),
    [
        ("mask.png", (2, 2, 2), 1, r"\.png is not a format.*\.nrrd"),
        ("mask.nii", (1, 1, 40000), 1, "32,767"),
        ("100%.mhd", (2, 2, 2), 1, "plainer name"),
        ("mask.tif", (2, 2, 2), 256, "1 to 255"),
        ("mask.tif", (2, 2), 1, "three axes"),
    ],
)
def test_refusals_write_nothing(tmp_path, name, shape, value, message):
    with pytest.raises(FaithError, match=message):
        write_mask(tmp_path / name, np.ones(shape, bool), OBLIQUE, value=value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("count", [0, 1, 30])
@pytest.mark.parametrize(("wrapper", "unpack"), [("gzip", gzip.decompress), ("zlib", zlib.decompress)])
def test_pieces_deflated_apart_are_one_stream(wrapper, unpack, count):
    pieces = [voxels((n + 1, 500), "uint8", n) // 100 for n in range(count)]
    write_deflated(file := io.BytesIO(), pieces, wrapper)
    assert unpack(file.getvalue()) == b"".join(piece.tobytes() for piece in pieces)
