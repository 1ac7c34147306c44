"""What differs on Windows and macOS, as far as any system can check it. `tools/systems` runs the rest there."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.gui.state.runs import for_windows
from napari_faith.run.output.staging import without_length_limit
from tests.run.scenes import voxels

on_windows = pytest.mark.skipif(os.name != "nt", reason="needs Windows")
WORDS = [r"C:\R&D\scan(1).tif", r"C:\my scans\a.tif", "--keep=1,2,3", r"C:\a;b\c^d.tif", r"C:\Jörg's\λ.tif"]


@pytest.mark.parametrize(("platform", "system", "name"), [("darwin", "MACOS", "Cmd+Z"), ("win32", "WINDOWS", "Ctrl+Z")])
def test_undo_has_the_keys_that_it_has_in_napari_itself(platform, system, name, monkeypatch):
    from app_model.types import KeyCode, KeyMod, SimpleKeyBinding
    from app_model.types._constants import OperatingSystem
    from napari.utils.key_bindings import coerce_keybinding

    from napari_faith.gui.actions import shortcuts

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        there = runpy.run_path(shortcuts.__file__)
        patch.setattr("app_model.types._constants._CURRENT", OperatingSystem[system])
        pressed = SimpleKeyBinding.from_int(KeyMod.CtrlCmd | KeyCode.KeyZ)
    assert (coerce_keybinding(there["KEYS"]["undo"]).part0, there["key_name"]("undo")) == (pressed, name)


def test_a_windows_command_quotes_all_that_a_shell_would_act_on():
    assert [for_windows(word) == f'"{word}"' for word in WORDS] == [True, True, False, True, True]


@on_windows
def test_such_a_command_gets_through_the_shell():
    program = [sys.executable, "-c", "import sys,json;print(json.dumps(sys.argv[1:]))"]
    assert json.loads(subprocess.check_output(" ".join(map(for_windows, program + WORDS)), shell=True)) == WORDS


def test_two_tables_whose_names_differ_only_in_case_are_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", np.ones((2, 2, 2), np.uint8))
    assert main(["measure", "mask.npy", "--table", "Parts.csv", "--parts", "parts.csv"]) == 2
    assert "cannot both be" in capsys.readouterr().err


def test_paths_without_a_length_limit():
    forms = {r"C:\a\b": r"\\?\C:\a\b", r"\\server\share\b": r"\\?\UNC\server\share\b", r"\\?\C:\a": r"\\?\C:\a"}
    assert {path: without_length_limit(path) for path in forms} == forms


@on_windows
@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".h5", ".mhd"])
def test_a_mask_whose_own_path_fits_needs_none_that_does_not(suffix, tmp_path):
    """Wine has no limit, so we watch for what Windows would refuse. It cannot resolve so long a folder of slices."""
    (folder := tmp_path / ("d" * (185 - len(str(tmp_path))))).mkdir()
    output, scan, paths = folder / f"{'m' * 30}{suffix}", np.arange(120, dtype=np.uint8).reshape(4, 5, 6), []

    def watch(event, details):
        if paths is not None and event in ("open", "os.mkdir", "os.rename"):
            paths.extend(str(one) for one in details[:2] if isinstance(one, str | Path))

    sys.addaudithook(watch)
    faith.segment(scan, faith.Model.plain(30), output, min_size=2)
    long, paths = [path for path in paths if len(path) > 259], None
    assert long
    assert [path for path in long if not path.startswith("\\\\?\\")] == []
    np.testing.assert_array_equal(voxels(output), scan >= 30)
