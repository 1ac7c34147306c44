"""What the user chooses for the full run, and the `faith` command that makes the same choices."""

import os
import re
import shlex
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from napari_faith.gui.state.scan import Scan
from napari_faith.inputs.boxes import Box, box_text

#: From this size on, the output that we propose is a Zarr, which napari and others can open a part at a time.
_ZARR_VOXELS = 2**31
_SUFFIXES = re.compile(r"(\.ome)?(\.\w{1,5})?(\.gz|\.bz2)?$", re.IGNORECASE)
_STEP_WORDS = {
    "attached": "dropping loose parts",
    "min_size": "dropping small parts",
    "largest": "keeping the largest part",
    "fill_holes": "filling holes",
}


@dataclass(frozen=True)
class RunChoices:
    """But for `output`, which is empty until the user names one, these are options of `segment`."""

    output: str = ""
    attached: bool = False
    min_size: int = 0
    largest: bool = False
    fill_holes: int = 0
    picture: bool = False

    @property
    def clean_up(self) -> list[str]:
        """The steps that are on, in words."""
        return [words for name, words in _STEP_WORDS.items() if getattr(self, name)]

    @property
    def steps(self) -> dict[str, int]:
        """Those of the choices that change the mask."""
        return {name: getattr(self, name) for name in _STEP_WORDS}

    def options(self, output: Path, roi: Box | None) -> dict[str, Any]:
        """The keyword arguments of `segment` that differ from its defaults."""
        options = asdict(self) | {"output": None, "picture": self.picture and beside(output, ".png")}
        options["roi"] = roi and box_text(roi)
        return {name: value for name, value in options.items() if value}


def stem(name: str) -> str:
    return _SUFFIXES.sub("", name, count=1) or name


def beside(path: Path, ending: str) -> Path:
    return path.with_name(stem(path.name) + ending)


def proposed_output(scan: Scan) -> Path:
    """Next to the scan, if that is a file in a folder that can be written to."""
    folders = [*([scan.source.absolute().parent] if scan.source else []), Path.cwd()]
    folder = next((folder for folder in folders if os.access(folder, os.W_OK)), Path.home())
    name = stem(scan.source.name) if scan.source else re.sub(r"\W+", "-", scan.name).strip("-") or "scan"
    depth, height, width = scan.volume.shape
    suffix = ".zarr" if depth * height * width >= _ZARR_VOXELS else ".tif"
    return folder / ("-".join([name, *map(str, scan.lead), "mask"]) + suffix)


def command(scan: Scan, model: Path, output: Path, options: dict[str, Any]) -> str:
    """For this system's shell. SCAN stands for a scan that is in no file."""
    volume = scan.volume
    words = ["faith", "segment", str(volume.path or "SCAN"), "--model", str(model), "-o", str(output)]
    for name, value in (options | volume.options).items():
        text = ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        words.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={text}"))
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
