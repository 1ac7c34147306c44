import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans and public format files, which belong to others and lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("needs the public test files in ../shared")
    return folder
