"""The record of how a mask was made: what it holds, and what it shows of a folder."""

import hashlib
import inspect
import json
import os
import re
from pathlib import Path

from napari_faith.errors import FaithError, FromLaterRelease
from napari_faith.inputs.clean_up import STEPS_OF_VERSION_1, CleanUp
from napari_faith.inputs.entries import field_names, known_entries
from napari_faith.inputs.labels import Label, checked_colour, checked_name
from napari_faith.inputs.values import mask_value
from napari_faith.io.metadata.mask_record import find_record, is_zarr, record_beside
from napari_faith.io.opening import open_volume
from napari_faith.run.output.identity import LITTER
from napari_faith.typing import Json, PathLike

FORMAT_VERSION = 2
_ENTRIES = (
    *("format_version", "version", "created", "input", "options", "counts", "labels", "caveats", "listing"),
    *("command", "model", "fingerprint", "models", "input_record"),
)
#: The options that are no step of the clean-up.
_BESIDE_THE_STEPS = ("roi", "value", "label")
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
    check_record(record, mask)
    return record


def check_record(record: Json, mask: object) -> None:
    """Refuse what a later release may have done to make `mask`. Damage is left to whoever reads the entry."""
    if record["format_version"] > FORMAT_VERSION:
        raise FromLaterRelease(f"The record of {mask} is from a newer napari-faith. Update to read it.")
    try:
        known_entries(record, _ENTRIES, "the record")
        if isinstance(command := record.get("command"), str):
            known_entries({command: None}, ("segment", "clean"), "the place of the command")
        check_options(record.get("options"))
        for model in _tables(record.get("models")):
            known_entries(model, ("model", "fingerprint"), "the models")
        for label in _tables(record.get("labels")):
            known_entries(label, (*Label._fields, "counts"), "the labels")
    except FromLaterRelease as error:
        raise FromLaterRelease(f"The record of {mask} is damaged, or from a later release. {error}") from None


def check_options(options: object) -> None:
    """Refuse what is unknown among the options of a record, or of an interrupted run."""
    if isinstance(options, dict):
        is_label_map = "materials" in options
        known = ("roi", "materials") if is_label_map else (*field_names(CleanUp), *_BESIDE_THE_STEPS)
        for steps in _tables(known_entries(options, known, "the options").get("materials")):
            known_entries(steps, field_names(CleanUp), "the clean-up")


def _tables(stored: object) -> list[Json]:
    return [entry for entry in stored if isinstance(entry, dict)] if isinstance(stored, list) else []


def steps_in(options: Json) -> list[CleanUp]:
    """The clean-up of each material."""
    return [CleanUp.from_dict(steps, _BESIDE_THE_STEPS) for steps in options.get("materials", [options])]


def opening_options(scan: Json) -> Json:
    """The arguments of `open_volume` that a record, or saved work, has for its input."""
    known = inspect.signature(open_volume).parameters.keys() - {"path"}
    return known_entries(dict(scan["options"]), known, "the options that open the scan")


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
