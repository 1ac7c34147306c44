import shutil

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_modality_lut

from napari_faith import FaithError, FaithWarning, open_volume
from tests.io.files import check, cut, dicom, dicom_series, save_dicom, voxels

SCAN = voxels() >> 4
SPACING = (2, 0.75, 0.5)
CODECS = {
    uid.JPEGLosslessSV1: lambda image: imagecodecs.jpeg8_encode(image.view("u2"), lossless=True, bitspersample=16),
    uid.JPEGLSLossless: lambda image: imagecodecs.jpegls_encode(image.view("u2")),
    uid.JPEG2000Lossless: lambda image: imagecodecs.jpeg2k_encode(image, reversible=True, codecformat="j2k"),
}


def test_order_and_spacing_come_from_positions_and_values_are_hounsfield_units(tmp_path):
    dicom_series(tmp_path, SCAN, BitsStored=12, HighBit=11, RescaleSlope=1, RescaleIntercept=-1024)
    for name in ("Thumbs.db", "._IM1", "README.TXT", "DICOMDIR"):
        (tmp_path / name).write_bytes(b"litter")
    volume = check(tmp_path, SCAN.astype(int) - 1024, SPACING, "mm")
    assert volume.dtype == np.int16
    assert volume.geometry.origin == (0, -20, -10)


def test_a_slope_for_each_slice(tmp_path):
    for z, image in enumerate(SCAN):
        save_dicom(tmp_path / f"{z}.DCM", dicom(image, z, RescaleSlope=0.5 + z, RescaleIntercept=-z))
    z = np.arange(5)[:, None, None]
    check(tmp_path, SCAN * (0.5 + z) - z)


def test_rescaling_cannot_overflow(tmp_path):
    dicom_series(tmp_path, scan := voxels(dtype="int16"), RescaleSlope=2, RescaleIntercept=-1024)
    check(tmp_path, 2 * scan.astype(int) - 1024)


def test_unused_high_bits_are_dropped_and_the_sign_kept(tmp_path):
    scan = SCAN.astype(np.int16) - 2048
    dicom_series(tmp_path, scan & 0x0FFF | 0x4000, BitsStored=12, HighBit=11)
    check(tmp_path, scan)


@pytest.mark.parametrize("fragments", [1, 2])
@pytest.mark.parametrize("dtype", ["uint16", "int16"])
@pytest.mark.parametrize("syntax", CODECS, ids=lambda syntax: syntax.keyword)
def test_lossless_compression(tmp_path, syntax, dtype, fragments):
    header = dicom(scan := voxels((3, 40, 50), dtype) // 8)
    header.PixelData = encapsulate([bytes(CODECS[syntax](image)) for image in scan], fragments, has_bot=False)
    header["PixelData"].VR, header.file_meta.TransferSyntaxUID = "OB", syntax
    volume = check(save_dicom(tmp_path / "scan", header), scan, (5, 0.75, 0.5), "mm")
    assert volume.array.chunks == (1, 40, 50)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless])
def test_other_transfer_syntaxes(tmp_path, syntax):
    header = dicom(scan := voxels(dtype="int16"))
    if syntax.is_compressed:
        header.compress(syntax, encoding_plugin="pydicom")
    header.file_meta.TransferSyntaxUID = syntax
    check(save_dicom(tmp_path / "scan.dcm", header), scan)


def test_frames_are_placed_and_rescaled_by_their_functional_groups(tmp_path):
    def item(**tags):
        (dataset := pydicom.Dataset()).update(tags)
        return [dataset]

    header = dicom(SCAN)
    header.SharedFunctionalGroupsSequence = item(
        PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-1000),
        PixelMeasuresSequence=item(PixelSpacing=[0.25, 0.125]),
    )
    header.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=item(ImagePositionPatient=[0, 0, -3 * z]))[0] for z in range(5)
    ]
    check(save_dicom(tmp_path / "scan.dcm", header), SCAN[::-1].astype(int) - 1000, (3, 0.25, 0.125), "mm")


def test_decimal_commas(tmp_path):
    for path in dicom_series(tmp_path, SCAN):
        path.write_bytes(path.read_bytes().replace(b"0.75\\0.5", b"0,75\\0,5"))
    check(tmp_path, SCAN, SPACING, "mm")


@pytest.mark.parametrize("series", ["1.2.3", "1.2.4"])
def test_localizers_are_left_out_aloud(tmp_path, series):
    dicom_series(tmp_path, SCAN)
    side = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}
    dicom_series(tmp_path, voxels((2, 9, 9)), SeriesInstanceUID=series, **side)
    with pytest.warns(FaithWarning, match="left out 2 localizer"):
        check(tmp_path, SCAN, SPACING, "mm")


def test_series_on_a_disc_are_listed_and_picked(tmp_path):
    dicom_series(tmp_path / "DICOM" / "A", SCAN, SeriesDescription="Bone")
    dicom_series(tmp_path / "DICOM" / "B", SCAN[:3], SeriesDescription="Soft", SeriesInstanceUID="1.9", SeriesNumber=7)
    with pytest.raises(FaithError, match=r"(?s)2 series.*2: Bone, 5 × 6 × 7.*7: Soft, 3 × 6 × 7"):
        open_volume(tmp_path)
    for series in (7, "7", "Soft", "1.9"):
        check(tmp_path, SCAN[:3], series=series)


def test_phases_of_one_series_are_time_points(tmp_path):
    dicom_series(tmp_path, SCAN)
    dicom_series(tmp_path, SCAN + 1)
    with pytest.raises(FaithError, match="2 time points"):
        open_volume(tmp_path)
    check(tmp_path, SCAN + 1, time=1)


def test_a_file_copied_twice_counts_once(tmp_path):
    shutil.copy(dicom_series(tmp_path, SCAN)[2], tmp_path / "IM2 - Copy")
    check(tmp_path, SCAN)


def test_a_gap_gets_a_warning_that_says_where(tmp_path):
    paths = dicom_series(tmp_path, SCAN, [0, 2, 4, 8, 10])
    with pytest.warns(FaithWarning, match=f"2 to 4 mm apart: see the gap after {paths[2].name}"):
        check(tmp_path, SCAN, (2.5, 0.75, 0.5), "mm")


def placed(volume):
    """Where the first voxel of each slice lies, as DICOM's x, y and z."""
    return np.array([volume.geometry.affine @ (z, 0, 0, 1) for z in range(volume.shape[0])])[:, 2::-1]


def test_a_gantrys_tilt_is_kept_as_a_shear(tmp_path):
    dicom_series(tmp_path, SCAN, ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    volume = check(tmp_path, SCAN)
    np.testing.assert_allclose(placed(volume), [(-10, -20, 2 * z) for z in range(5)], atol=1e-9)
    np.testing.assert_allclose(volume.geometry.affine[:3, 1], (-0.28 * 0.75, 0.96 * 0.75, 0))


@pytest.mark.parametrize("lost", [["ImagePositionPatient"], ["ImagePositionPatient", "ImageOrientationPatient"]])
@pytest.mark.parametrize("step", [2, -2])
@pytest.mark.parametrize("number", [0, 2, 4])
def test_a_slice_with_no_position_is_placed_by_its_number(tmp_path, number, step, lost):
    for z, image in enumerate(SCAN):
        header = dicom(image, step * z, InstanceNumber=z + 1)
        for name in lost if z == number else ():
            delattr(header, name)
        save_dicom(tmp_path / f"{z}.dcm", header)
    with pytest.warns(FaithWarning, match=f"{number}.dcm has no position"):
        volume = check(tmp_path, SCAN, SPACING, "mm")
    np.testing.assert_allclose(placed(volume), [(-10, -20, step * z) for z in range(5)])


def test_it_is_refused_where_the_numbers_are_in_no_order(tmp_path):
    header = pydicom.dcmread(path := dicom_series(tmp_path, SCAN)[2])
    del header.ImagePositionPatient
    save_dicom(path, header)
    with pytest.raises(FaithError, match=f"{path.name} has no position"):
        open_volume(tmp_path)


@pytest.mark.parametrize(("dtype", "first"), [("uint16", 1000), ("int16", -300)])
@pytest.mark.parametrize("as_words", [True, False])
def test_a_modality_lut_is_applied_as_pydicom_does(tmp_path, dtype, first, as_words):
    table, item = voxels((2000,)), pydicom.Dataset()
    item.add_new("LUTDescriptor", "SS" if first < 0 else "US", [len(table), first, 16])
    item.add_new("LUTData", *(("OW", table.tobytes()) if as_words else ("US", table.tolist())))
    paths = dicom_series(tmp_path, (SCAN.astype(int) + first - 1000).astype(dtype), ModalityLUTSequence=[item])
    check(
        tmp_path, np.array([apply_modality_lut(header.pixel_array, header) for header in map(pydicom.dcmread, paths)])
    )


def test_one_slice_of_a_series_points_to_its_folder(tmp_path):
    with pytest.warns(FaithWarning, match="one slice.*folder"):
        check(dicom_series(tmp_path, SCAN)[1], SCAN[1:2])


@pytest.mark.parametrize("fault", ["empty", "garbage", "no pixels", "half a header", "truncated", "size"])
def test_a_bad_slice_is_refused_by_name(tmp_path, fault):
    bad = dicom_series(tmp_path, SCAN)[2]
    {
        "empty": lambda: bad.write_bytes(b""),
        "garbage": lambda: bad.write_bytes(b"garbage" * 99),
        "no pixels": lambda: cut(bad, SCAN[0].nbytes + 12),
        "half a header": lambda: cut(bad, 350),
        "truncated": lambda: cut(bad, 10),
        "size": lambda: save_dicom(bad, dicom(SCAN[0, 1:].copy(), 4)),
    }[fault]()
    with pytest.raises(FaithError, match=bad.name):
        open_volume(tmp_path)
