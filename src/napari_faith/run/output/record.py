"""The record of how a mask was made: what it holds, and what it shows of a folder."""

import hashlib
import json
import os
import re
from pathlib import Path

from napari_faith.errors import FaithError
from napari_faith.inputs.clean_up import STEPS_OF_VERSION_1
from napari_faith.inputs.labels import Label, checked_colour, checked_name
from napari_faith.inputs.values import mask_value
from napari_faith.io.metadata.mask_record import find_record, is_zarr, record_beside
from napari_faith.run.output.identity import LITTER
from napari_faith.typing import Json, PathLike

FORMAT_VERSION = 2
_ZARR_FILE = re.compile(r"(\d+/)?zarr\.json|\d+/c/\d+/\d+/\d+")


def version_for(options: Json) -> int:
    """The lowest that holds these, so that a release that would overlook one of them refuses the record."""
    return 1 if set(options) <= {"roi", "value", *STEPS_OF_VERSION_1} else FORMAT_VERSION


def read_record(mask: PathLike) -> Json:
    """The model, version, input, options and counts of the run that wrote `mask`."""
    path = Path(mask).expanduser().absolute()
    if (record := find_record(path)) is None:
        place = "in its attributes" if is_zarr(path) else f"in {record_beside(path).name}"
        raise FaithError(f"{mask} has no readable record {place}. Give a mask that faith wrote.")
    if record["format_version"] > FORMAT_VERSION:
        raise FaithError(f"The record of {mask} is from a newer napari-faith. Update to read it.")
    return record


def legend_in(record: Json) -> list[Label]:
    """A damaged record may also raise LookupError or TypeError."""
    if "labels" not in record:  # as in the first ones
        return [Label.numbered(1)._replace(value=mask_value(record["options"]["value"]))]
    return [
        Label(mask_value(label["value"]), checked_name(label["name"]), checked_colour(label["colour"]))
        for label in record["labels"]
    ]


def legend_of(mask: Path | None) -> list[Label]:
    """Empty unless the mask has a sound record."""
    try:
        return legend_in(record) if (record := mask and find_record(mask.absolute())) else []
    except (LookupError, TypeError, FaithError):
        return []


def is_litter(name: str) -> bool:
    """macOS keeps a "._" twin of each file on disks that are not its own."""
    return name in LITTER or name.startswith("._")


def listing(folder: Path, *, with_twins: bool = False) -> str:
    """A hash of the names in a folder of slices, which shows later that it holds nothing else."""
    names = sorted(entry.name for entry in folder.iterdir() if entry.name not in LITTER)
    kept = [name for name in names if with_twins or not is_litter(name)]
    return hashlib.sha256(json.dumps(kept).encode()).hexdigest()[:32]


def holds_only_a_mask(folder: Path) -> bool:
    if (record := find_record(folder)) is None:
        return False
    if is_zarr(folder):
        files = (Path(home, name) for home, _, names in os.walk(folder) for name in names if not is_litter(name))
        return all(_ZARR_FILE.fullmatch(file.relative_to(folder).as_posix()) for file in files)
    return record.get("listing") in (listing(folder), listing(folder, with_twins=True))  # as the first ones have it
