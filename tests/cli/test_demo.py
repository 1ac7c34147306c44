import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.demo import demo_scan
from napari_faith.picture import ADDED

FILES = ["before-after.png", "mask.tif", "model.json", "scan.tif", "seeds.csv"]


@pytest.fixture(autouse=True)
def _with_a_display(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DISPLAY", ":no-window-is-opened")
    monkeypatch.delenv("SSH_CONNECTION", raising=False)


def test_the_mask_mends_most_of_what_the_global_threshold_misses(demo_folder):
    demo, mask = demo_scan(), tifffile.imread(demo_folder / "mask.tif") > 0
    plain = demo.volume.array >= demo.threshold
    assert mask[plain].all()
    assert mask[(demo.truth > 0) & ~plain].mean() > 0.5
    assert mask[*demo.include.T].all()
    assert not mask[*demo.exclude.T].any()
    with Image.open(demo_folder / "before-after.png") as picture:
        assert (np.asarray(picture)[45:] == ADDED).all(axis=-1).any()


def test_the_files_belong_together(demo_folder):
    scan, mask = (faith.open_volume(demo_folder / name) for name in ("scan.tif", "mask.tif"))
    assert (mask.spacing, mask.unit) == (pytest.approx((0.4, 0.4, 0.4)), "mm")
    model = faith.load_model(demo_folder / "model.json")
    np.testing.assert_array_equal(model.apply(scan.data), mask.data)
    np.testing.assert_array_equal(faith.read_seeds(demo_folder / "seeds.csv")[0], model.include)


def test_without_qt_it_says_what_to_install_and_writes_a_new_folder():
    Path("faith-demo").mkdir()
    script = "import sys; sys.modules['qtpy'] = None; from napari_faith.cli import main; sys.exit(main(['demo']))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="latin-1")
    assert done.returncode == 0, done.stderr
    assert "pip install" in done.stderr
    assert str(Path("faith-demo-2", "before-after.png")) in done.stdout
    assert set(FILES) <= {path.name for path in Path("faith-demo-2").iterdir()}
    assert not list(Path("faith-demo").iterdir())


def test_with_a_display_it_opens_a_window_and_writes_nothing(monkeypatch):
    opened = []
    monkeypatch.setattr("napari_faith.gui.launch.open_demo", opened.append)
    assert main(["demo"]) == 0
    assert opened == ["demo"]
    assert not list(Path().iterdir())


@pytest.mark.parametrize("missing", ["napari", "qtpy.QtWidgets"])
def test_without_napari_or_qt_it_says_so_and_writes_files(missing, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, missing, None)
    assert main(["demo"]) == 0
    assert "pip install" in capsys.readouterr().err
    assert Path("faith-demo/mask.tif").exists()


@pytest.mark.parametrize("output", ["mine", "mine/scan.tif"])
def test_it_never_writes_among_the_users_files(output, capsys):
    Path("mine").mkdir()
    Path("mine/scan.tif").write_text("mine")
    assert main(["demo", "-o", output]) == 2
    assert "already exists" in capsys.readouterr().err
    assert [path.read_text() for path in Path("mine").iterdir()] == ["mine"]
