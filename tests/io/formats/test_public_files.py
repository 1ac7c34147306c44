import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from napari_faith import FaithError, FaithWarning, open_volume
from tests.io.files import itk_affine

FOLDER = Path(__file__).resolve().parents[4] / "shared" / "formats"
LISTINGS = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(FOLDER.glob("expected*.json"))]
EXPECTED = {name: facts for listing in LISTINGS for name, facts in listing.items()} or {"absent": {}}
HEADER_ONLY = "ge_pcr/volume-test-phoenix.pcr"
WARNINGS = {
    "dicom/ct_uneven_gaps": "1.25 to 202.5 mm apart",
    "dicom/two_ct_series_one_folder": "left out 2 localizer",
    "zeiss/txrm_test_chip_tomo.txrm": "projections",
    "tiff/input3_uint16_zyx.tiff": "not the distance between slices",
    **{name: "no positions of their own" for name in EXPECTED if "emri_small" in name},
}


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != HEADER_ONLY])
def test_shape_spacing_and_sums(shared, name):
    path, expected = shared / "formats" / name, EXPECTED[name]
    if len(expected["shape"]) == 4:
        with pytest.raises(FaithError, match=r"(?s)2 channels.*--channel.*0.*1"):
            open_volume(path)
        volumes = [open_volume(path, channel=n) for n in (0, 1)]
        assert sorted((2, *volumes[0].shape)) == sorted(expected["shape"])
    else:
        with pytest.warns(FaithWarning, match=WARNINGS[name]) if name in WARNINGS else nullcontext():
            volumes = [open_volume(path)]
        assert list(volumes[0].shape) == expected["shape"]
    assert sum(v.data.compute().sum(dtype=float) for v in volumes) == pytest.approx(expected["sum"], rel=1e-9)
    if "first_slice_sum" in expected:
        assert volumes[0].array[0].sum(dtype=float) == pytest.approx(expected["first_slice_sum"], rel=1e-9)
    if "spacing" in expected:
        assert volumes[0].spacing == pytest.approx(expected["spacing"], rel=1e-5)


def test_a_real_pcr_header(shared, tmp_path):
    header = Path(shutil.copy(shared / "formats" / HEADER_ONLY, tmp_path))
    with pytest.raises(FaithError, match=r"2023 × 1318 × 1820 voxels of uint16.*phoenix\.vol is missing"):
        open_volume(header)
    # The real volume has 9.7 GB.
    header.chmod(0o644)
    header.write_bytes(header.read_bytes().replace(b"2023", b"4").replace(b"1318", b"3"))
    header.with_suffix(".vol").write_bytes(bytes(4 * 3 * 1820 * 2))
    assert open_volume(header).spacing == pytest.approx(EXPECTED[HEADER_ONLY]["spacing"], rel=1e-5)


@pytest.mark.parametrize(
    "name",
    ["dicom/ct5n", "metaimage/head.mha", "nifti/anatomical.nii", "nrrd/BallBinary30x30x30.nrrd"],
)
def test_voxels_lie_where_itk_puts_them(shared, name):
    path = shared / "formats" / name
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else path)
    volume = open_volume(path)
    np.testing.assert_array_equal(volume.array[...], sitk.GetArrayFromImage(image))
    np.testing.assert_allclose(volume.geometry.affine, itk_affine(image), atol=1e-4)
