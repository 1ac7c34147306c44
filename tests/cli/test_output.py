"""What the command prints into a pipe or a file."""

import os
import subprocess
import sys

import numpy as np
import pytest

NAME = "Łódź λ μ 頭 ü.tif"
#: Python chooses such an encoding for a pipe on Windows.
PROGRAM = """
import sys
from napari_faith.cli import main
for stream in (sys.stdout, sys.stderr):
    stream.reconfigure(encoding="cp1252")
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def _a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    np.save("mask.npy", np.eye(4, dtype=np.uint8)[None])


def faith(*arguments):
    return subprocess.run([sys.executable, "-c", PROGRAM, *arguments], capture_output=True)


def test_it_is_utf_8_and_loses_no_letter():
    assert NAME in faith("clean", "mask.npy", "-o", NAME).stdout.decode()
    assert NAME in faith("clean", "mask.npy", "-o", NAME).stderr.decode()
    assert "λ" in faith("train", "--help").stdout.decode()


def test_an_encoding_that_the_user_chose_stays_and_escapes_what_it_lacks(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    assert r"\u03bb \u03bc \u982d ü.tif" in faith("clean", "mask.npy", "-o", NAME).stdout.decode("cp1252")


def test_a_reader_that_has_gone_causes_no_message():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "napari_faith", "info", "mask.npy"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")
