import numpy as np
import pytest

from napari_faith.cli import main
from tests.run.scenes import names, voxels


@pytest.fixture
def cube(tmp_path, monkeypatch):
    """mask.npy holds this cube with a hole of one voxel in it, and a speck of two beside it."""
    monkeypatch.chdir(tmp_path)
    cube = np.zeros((7, 8, 9), np.uint8)
    cube[1:4, 1:4, 1:4] = 1
    mask = cube * 255
    mask[2, 2, 2], mask[5, 6, 6:8] = 0, 255
    np.save("mask.npy", mask)
    return cube


@pytest.mark.parametrize("flags", ["--min-size 3", "--largest"])
def test_drops_the_speck_and_fills_the_hole(cube, flags, capsys):
    assert main(f"clean mask.npy -o clean.tif {flags} --fill-holes 1 --spacing 2 --unit mm".split()) == 0
    np.testing.assert_array_equal(voxels("clean.tif"), cube)
    said = " ".join(capsys.readouterr().out.split())
    assert "kept 26 voxels 208 mm³ added 1 voxels 8 mm³ removed 2 voxels 16 mm³" in said


def test_without_a_step_it_converts(cube):
    assert main(["clean", "mask.npy", "-o", "mask.zarr", "--value", "255"]) == 0
    np.testing.assert_array_equal(voxels("mask.zarr"), np.load("mask.npy"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("missing.tif -o clean.tif", "does not exist"), ("mask.npy -o clean.tif --min-size -1", "whole number")],
)
def test_bad_input_is_named_and_writes_nothing(cube, arguments, message, tmp_path, capsys):
    assert main(["clean", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert names(tmp_path) == ["mask.npy"]
