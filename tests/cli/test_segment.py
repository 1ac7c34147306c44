import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.features import custom
from napari_faith.run.output.staging import Journal
from tests.run.scenes import cleaned, contents, names, scene, use_blocks, voxels


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan, model = scene()
    metadata = {"axes": "ZYX", "spacing": 2, "unit": "mm"}
    tifffile.imwrite("scan.tif", scan, imagej=True, resolution=(2, 2), metadata=metadata)
    np.save("flipped.npy", scan[::-1])
    model.save("model.json")


def segment(arguments):
    return main(["segment", "--model", "model.json", *arguments.split()])


def test_counts_go_to_standard_output_and_progress_to_standard_error(capsys):
    scan, model = scene()
    assert segment("scan.tif -o mask.zarr --workers 2 --memory-limit 2GB --picture seeds.png") == 0
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))
    out, err = capsys.readouterr()
    kept = int((scan >= model.threshold).sum())
    assert f"kept {kept:,} voxels {kept / 2:,.5g} mm³ added" in " ".join(out.split())
    assert "100%" in err
    assert "%" not in out
    assert Image.open("seeds.png").format == "PNG"


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        ("--attached", {"attached": True}),
        ("--min-size 30", {"min_size": 30}),
        ("--largest --fill-holes 9", {"largest": True, "fill_holes": 9}),
    ],
)
def test_region_clean_up_and_value(flags, steps):
    scan, model = scene()
    box = np.s_[1:14, :40, 3:]
    assert segment(f"scan.tif -o mask.tif --roi 1:14,:40,3: --value 255 {flags}") == 0
    right = cleaned(model.apply(scan)[box], scan[box] >= model.threshold, **steps)
    np.testing.assert_array_equal(tifffile.imread("mask.tif"), 255 * right)
    assert main(["segment", "--repeat", "mask.tif", "-o", "again.zarr"]) == 0
    np.testing.assert_array_equal(voxels("again.zarr"), 255 * right)


def test_import_registers_a_feature(monkeypatch, capsys):
    monkeypatch.setattr(custom, "_registry", {})
    stored = faith.Model.plain(22000).to_dict() | {"weights": {"one": -9000}}
    Path("model.json").write_text(json.dumps(stored))
    Path("mine.py").write_text("import napari_faith\nnapari_faith.register_feature('one', lambda window: 1.0)")
    assert segment("scan.tif -o mask.tif") == 2
    assert "'one'" in capsys.readouterr().err
    assert segment("scan.tif -o mask.tif --import mine.py") == 0
    np.testing.assert_array_equal(voxels("mask.tif"), scene()[0] >= 13000)


def test_ctrl_c_says_how_to_resume(monkeypatch, capsys):
    scan, model = scene()
    use_blocks(monkeypatch)
    add = Journal.add

    def interrupting(journal, index, tally):
        add(journal, index, tally)
        if index == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "add", interrupting)
        assert segment("scan.tif -o mask.zarr") == 130
    assert "same command again" in capsys.readouterr().err
    assert not Path("mask.zarr").exists()
    assert segment("scan.tif -o mask.zarr") == 0
    assert " 0%" not in capsys.readouterr().err
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan))


def test_a_bad_scan_does_not_stop_the_others_and_a_second_try_skips_them(capsys):
    scan, model = scene()
    Path("broken.tif").write_text("not a scan")
    command = "scan.tif broken.tif flipped.npy -o {name}-mask.tif --picture {name}.png"
    assert segment(command) == 2
    out, err = capsys.readouterr()
    assert "2 of 3 scans are done" in out
    assert "failed: broken.tif" in err
    np.testing.assert_array_equal(voxels("scan-mask.tif"), model.apply(scan))
    np.testing.assert_array_equal(voxels("flipped-mask.tif"), model.apply(scan[::-1]))

    tifffile.imwrite("broken.tif", scan)
    assert segment(command) == 0
    assert capsys.readouterr().out.count("already done") == 2
    assert all(Path(f"{name}.png").exists() for name in ("scan", "broken", "flipped"))

    assert segment(command + " --min-size 5") == 2
    assert capsys.readouterr().err.count("already exists") == 3


@pytest.mark.parametrize("folder", ["masks", "masks.v2"])
def test_several_scans_go_into_a_folder_and_wildcards_need_no_shell(folder):
    Path(folder).mkdir()
    assert segment(f"*.tif *.npy -o {folder}") == 0
    assert names(Path(folder)) == ["flipped.zarr", "measurements.csv", "scan.zarr"]


def test_scans_of_one_name_are_told_apart_by_their_folders(capsys):
    for folder, name in (("a", "scan.tif"), ("b", "scan.ome.tif")):
        Path(folder).mkdir()
        Path(folder, name).write_bytes(Path("scan.tif").read_bytes())
    assert segment("a/scan.tif b/scan.ome.tif -o {name}.zarr") == 2
    assert "would both be written to scan.zarr" in capsys.readouterr().err
    assert segment("a/scan.tif b/scan.ome.tif -o {folder}-{name}.zarr") == 0
    assert segment("a/scan.tif b/scan.ome.tif -o {folder}.nrrd") == 0
    assert {"a-scan.zarr", "b-scan.zarr", "a.nrrd", "b.nrrd"} <= set(names(Path()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model model.json -o mask.tif", "No scan"),
        ("missing.tif --model model.json -o mask.tif", "missing.tif does not exist"),
        ("scan.tif --model scan.tif -o mask.tif", "scan.tif"),
        ("scan.tif --model model.json -o scan.tif --overwrite", "is the input"),
        ("scan.tif --model model.json -o mask.tif --roi 50:60,0:9,0:9", "outside the scan"),
        ("scan.tif --model model.json -o mask.tif --workers 0", "number of workers"),
        ("scan.tif --model model.json -o mask.tif --value 0", "from 1 to 255"),
        ("scan.tif flipped.npy --model model.json -o mask.tif", "Put {name} in it"),
        ("scan.tif flipped.npy --model model.json -o {name}.zarr --picture a.png", "Put {name} in it"),
        ("scan.tif flipped.npy --model model.json -o {name}.tif --overwrite", "is the input"),
        ("scan.tif flipped.npy --model model.json -o missing/{name}.tif", "does not exist"),
        ("--repeat scan.tif -o mask.tif", "no readable record"),
        ("--repeat scan.tif -o mask.tif --min-size 3", "Leave out --min-size"),
        ("--repeat scan.tif -o mask.tif --spacing 3", "Name its scan"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(arguments, message, capsys):
    before = contents(Path())
    assert main(["segment", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert "%" not in err
    assert not out
    assert contents(Path()) == before


def test_help_imports_nothing_heavy():
    script = "import sys; from napari_faith.cli import build_parser; build_parser(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "napari_faith.cli.segment" in modules.split()
    assert not {"numpy", "dask", "numba", "tqdm"} & set(modules.split())
