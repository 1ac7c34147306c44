import gc
import os
from contextlib import nullcontext
from pathlib import Path

import pytest

# With so many libraries loaded, each full collection takes most of a second.
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """With several workers, a file's tests stay together, and only one worker's windows take the focus."""
    if config.pluginmanager.hasplugin("xdist"):
        for item in items:
            group = "gui" if item.path.is_relative_to(Path(__file__).parent / "gui") else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(autouse=True)
def bounds_of_kernels(request):
    """The kernels' own tests check every load and store. All others run the kernels as users do."""
    from napari_faith.compiler import checking_bounds

    folder = request.path.relative_to(Path(__file__).parent).parts[0]
    with checking_bounds() if folder in ("features", "model", "solver", "training") else nullcontext():
        yield


@pytest.fixture(scope="session")
def shared():
    """Real scans and public format files, which belong to others and so lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("needs the public test files in ../shared")
    return folder


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """What `faith demo` writes: scan.tif, seeds.csv, model.json and mask.tif. Tests must not change it."""
    from napari_faith.cli import main

    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "-o", str(folder)]) == 0
    return folder


@pytest.fixture
def own_features(monkeypatch):
    """No custom feature comes from another test, or is left for one."""
    from napari_faith.features import custom

    monkeypatch.setattr(custom, "_registry", {})
    custom._installed.cache_clear()
    yield
    custom._installed.cache_clear()


@pytest.fixture
def finished_blocks(monkeypatch):
    """The stage and number of each block that this process completes."""
    from napari_faith.engine import driver

    finished, perform = [], driver.perform

    def spy(stage, index, checkpoint):
        tally = perform(stage, index, checkpoint)
        finished.append((stage.name, index))
        return tally

    monkeypatch.setattr(driver, "perform", spy)
    return finished
