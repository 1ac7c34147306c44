from tests.run.conftest import _in_an_empty_folder, model, scan, small_blocks  # noqa: F401
