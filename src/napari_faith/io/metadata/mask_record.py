"""The record of how a mask was made, which lies in a Zarr's attributes or in a file beside any other format."""

import json
from pathlib import Path

from napari_faith.inputs.labels import one_line
from napari_faith.inputs.limits import MAX_TEXT_BYTES
from napari_faith.typing import Json

ATTRIBUTE = "faith"
SUFFIX = ".faith.json"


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


def caveats_of(mask: Path) -> tuple[str, ...]:
    """Return the caveats of the scan that a mask was made from."""
    caveats = (find_record(mask) or {}).get("caveats")
    return tuple(one_line(text) for text in caveats if isinstance(text, str)) if isinstance(caveats, list) else ()
