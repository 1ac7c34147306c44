"""The widget proposes these names for the files that it writes."""

import os
import re
from pathlib import Path

from napari_faith.gui.state.scan import Scan

#: From this size on, the output that we propose is a Zarr, which napari and others can open a part at a time.
_ZARR_VOXELS = 2**31
_SUFFIXES = re.compile(r"(\.ome|\.seg)?(\.\w{1,5})?(\.gz|\.bz2)?$", re.IGNORECASE)


def stem(name: str) -> str:
    return _SUFFIXES.sub("", name, count=1) or name


def beside(path: Path, ending: str) -> Path:
    return path.with_name(stem(path.name) + ending)


def tagged(path: Path, tag: str) -> Path:
    """Add a tag to a file's name, keeping its folder and format."""
    return beside(path, f"-{tag}{path.name.removeprefix(stem(path.name))}")


def file_name(text: str) -> str:
    """Turn a text into a file name that is fit for any system."""
    return re.sub(r"\W+", "-", text).strip("-") or "scan"


def proposed_output(scan: Scan, *, is_label_map: bool) -> Path:
    """Propose a path for the mask: next to the scan, if that is a file in a folder that can be written to."""
    folders = [*([scan.source.absolute().parent] if scan.source else []), Path.cwd()]
    folder = next((folder for folder in folders if os.access(folder, os.W_OK)), Path.home())
    name = stem(scan.source.name) if scan.source else file_name(scan.name)
    depth, height, width = scan.volume.shape
    suffix = ".zarr" if depth * height * width >= _ZARR_VOXELS else ".seg.nrrd" if is_label_map else ".tif"
    return folder / ("-".join([name, *map(str, scan.lead), "labels" if is_label_map else "mask"]) + suffix)
