"""Checks that a result may be written to a file. Masks, which can be folders or several files, have more rules."""

from collections.abc import Iterable
from pathlib import Path

from napari_faith.errors import FaithError, WouldOverwrite


def already_exists(path: Path) -> WouldOverwrite:
    return WouldOverwrite(f"{path} already exists.", "Choose another name, or replace it with --overwrite.")


def check_output_file(output: Path, inputs: Iterable[Path], *, overwrite: bool) -> None:
    if not output.parent.is_dir():
        raise FaithError(f"The folder {output.parent} does not exist. Create it, or choose another output.")
    if output.is_dir():
        raise FaithError(f"{output} is a folder. Name a file instead.")
    if output.exists():
        if any(path.exists() and output.samefile(path) for path in inputs):
            raise FaithError(f"The output {output} is one of the inputs. Choose another name.")
        if not overwrite:
            raise already_exists(output)
