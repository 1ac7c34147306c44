import json

import numpy as np
import pytest
import SimpleITK as sitk

from napari_faith.cli import main
from tests.io.files import OBLIQUE, dicom_series, itk_image, voxels


def test_json(tmp_path, capsys):
    sitk.WriteImage(itk_image(voxels()), tmp_path / "scan.nii")
    assert main(["info", str(tmp_path / "scan.nii"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["shape"], facts["dtype"], facts["unit"]) == ([5, 6, 7], "uint16", "mm")
    for name in ("spacing", "origin", "direction"):
        np.testing.assert_allclose(facts[name], getattr(OBLIQUE, name), atol=1e-5)


def test_raw_data_as_text(tmp_path, capsys):
    (tmp_path / "scan.raw").write_bytes(bytes(8 + 4200))
    layout = "--shape 5x6x70 --dtype int16 --byte-order big --offset 8 --spacing 2,1,0.5 --unit um"
    assert main(["info", str(tmp_path / "scan.raw"), *layout.split()]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "shape     5 x 6 x 70 voxels (z, y, x)",
        "type      int16",
        "size      4.2 kB",
        "spacing   2 x 1 x 0.5 µm",
        "extent    10 x 6 x 35 µm",
        "origin    0, 0, 0",
        "mirrored  unknown: handedness is a guess. If a surface comes out as a mirror image, give --flip z.",
    ]


def test_the_flags_describe_bare_raw_data(tmp_path, capsys):
    voxels().tofile(path := tmp_path / "scan.raw")
    flags = "--shape 5,6,7 --dtype int16 --byte-order big --spacing 0.25,0.25,0.25"
    assert main(["info", str(path), "--json", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["spacing"] == [0.25] * 3


def test_warnings_stay_out_of_the_json(tmp_path, capsys):
    dicom_series(tmp_path, voxels(), [0, 1, 2, 3, 8])
    assert main(["info", str(tmp_path), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["spacing"] == [2, 0.75, 0.5]
    assert "unevenly spaced" in err


def test_a_choice_is_listed_with_status_2(tmp_path, capsys):
    np.save(tmp_path / "scan.npy", voxels((2, 5, 6, 7)))
    assert main(["info", str(tmp_path / "scan.npy")]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert "2 channels. Pick one with --channel" in err
    assert main(["info", str(tmp_path / "scan.npy"), "--channel", "1"]) == 0


@pytest.mark.parametrize("flag", ["--shape=5,6", "--spacing=1,5", "--spacing=fine"])
def test_a_malformed_flag(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["info", "scan.raw", flag])
    assert "as in" in capsys.readouterr().err
