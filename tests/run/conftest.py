import numpy as np
import pytest

from tests.run import scenes


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_blocks(monkeypatch):
    scenes.use_blocks(monkeypatch)


@pytest.fixture
def scan():
    """The scan, which is also in the file scan.npy."""
    np.save("scan.npy", scenes.scene()[0])
    return scenes.scene()[0]


@pytest.fixture
def model():
    return scenes.scene()[1]
