"""The record of how a mask was made: in a Zarr's attributes, or in a file beside any other format."""

import hashlib
import json
import os
import re
from pathlib import Path

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.clean_up import STEPS_OF_VERSION_1
from napari_faith.inputs.labels import Label, checked_colour, checked_name
from napari_faith.inputs.limits import MAX_TEXT_BYTES
from napari_faith.inputs.values import mask_value
from napari_faith.run.output.identity import LITTER
from napari_faith.typing import Json, PathLike

FORMAT_VERSION = 2
ATTRIBUTE = "faith"
SUFFIX = ".faith.json"
_ZARR_FILE = re.compile(r"(\d+/)?zarr\.json|\d+/c/\d+/\d+/\d+")


def version_for(options: Json) -> int:
    """The lowest that holds these, so that a release that would overlook one of them refuses the record."""
    return 1 if set(options) <= {"roi", "value", *STEPS_OF_VERSION_1} else FORMAT_VERSION


def is_zarr(mask: Path) -> bool:
    return mask.suffix.lower() == ".zarr"


def record_beside(mask: Path) -> Path:
    return mask.with_name(mask.name + SUFFIX)


def find_record(mask: Path) -> Json | None:
    file = mask / "zarr.json" if is_zarr(mask) else mask if mask.name.endswith(SUFFIX) else record_beside(mask)
    try:
        if file.stat().st_size > MAX_TEXT_BYTES:
            return None
        stored = json.loads(file.read_bytes())
        record = stored["attributes"][ATTRIBUTE] if is_zarr(mask) else stored
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return record if isinstance(record, dict) and isinstance(record.get("format_version"), int) else None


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


def warn_of_merged_labels(mask: Path | None) -> None:
    """For whoever takes a label map of ours as one mask."""
    if len(labels := legend_of(mask)) > 1:
        warn(f"{mask} has {len(labels)} materials, which are taken as one mask. Pick one with --label.")


def listing(folder: Path) -> str:
    """A hash of the names in a folder of slices, which shows later that it holds nothing else."""
    names = sorted(entry.name for entry in folder.iterdir() if entry.name not in LITTER)
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:32]


def holds_only_a_mask(folder: Path) -> bool:
    if (record := find_record(folder)) is None:
        return False
    if is_zarr(folder):
        files = (Path(home, name) for home, _, names in os.walk(folder) for name in names if name not in LITTER)
        return all(_ZARR_FILE.fullmatch(file.relative_to(folder).as_posix()) for file in files)
    return record.get("listing") == listing(folder)
