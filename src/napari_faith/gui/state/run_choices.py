"""What the user chooses for the full run, and the names of its files."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_faith.gui.state.scan import Scan
from napari_faith.inputs.boxes import Box, box_text

#: From this size on, the output that we propose is a Zarr, which napari and others can open a part at a time.
_ZARR_VOXELS = 2**31
_SUFFIXES = re.compile(r"(\.ome|\.seg)?(\.\w{1,5})?(\.gz|\.bz2)?$", re.IGNORECASE)


@dataclass(frozen=True)
class RunChoices:
    """`output` is empty until the user names one, which they may do for a trial."""

    output: str = ""
    picture: bool = False
    is_for_trial: bool = False
    #: The boxes drawn for a trial.
    trial: tuple[Box, ...] = ()

    def options(self, output: Path, roi: Box | None) -> dict[str, Any]:
        """The keyword arguments of `segment` that differ from its defaults."""
        options = {"picture": self.picture and beside(output, ".png"), "roi": roi and box_text(roi)}
        return {name: value for name, value in options.items() if value}


def stem(name: str) -> str:
    return _SUFFIXES.sub("", name, count=1) or name


def beside(path: Path, ending: str) -> Path:
    return path.with_name(stem(path.name) + ending)


def tagged(path: Path, tag: str) -> Path:
    """In the same folder and format."""
    return beside(path, f"-{tag}{path.name.removeprefix(stem(path.name))}")


def file_name(text: str) -> str:
    """Fit for any system."""
    return re.sub(r"\W+", "-", text).strip("-") or "scan"


def proposed_output(scan: Scan, *, is_label_map: bool) -> Path:
    """Next to the scan, if that is a file in a folder that can be written to."""
    folders = [*([scan.source.absolute().parent] if scan.source else []), Path.cwd()]
    folder = next((folder for folder in folders if os.access(folder, os.W_OK)), Path.home())
    name = stem(scan.source.name) if scan.source else file_name(scan.name)
    depth, height, width = scan.volume.shape
    suffix = ".zarr" if depth * height * width >= _ZARR_VOXELS else ".seg.nrrd" if is_label_map else ".tif"
    return folder / ("-".join([name, *map(str, scan.lead), "labels" if is_label_map else "mask"]) + suffix)
