import numpy as np
import pytest

from napari_faith.run import threads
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


@pytest.fixture
def finished_blocks(monkeypatch):
    """The stage and number of each block that this process completes."""
    finished, perform = [], threads.perform

    def spy(stage, index, checkpoint):
        tally = perform(stage, index, checkpoint)
        finished.append((stage.name, index))
        return tally

    monkeypatch.setattr(threads, "perform", spy)
    return finished
