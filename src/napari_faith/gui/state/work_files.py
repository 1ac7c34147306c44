"""Reading whatever holds earlier work: a model, a file of work, a mask, or the record beside one."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from napari_faith.errors import FaithError
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import Seeds
from napari_faith.gui.state.work import MOST_MATERIALS
from napari_faith.inputs.boxes import Box, parse_box
from napari_faith.inputs.points import as_points
from napari_faith.typing import Json, Points
from napari_faith.volume import Volume
from napari_faith.volume.regions import are_inside, whole

if TYPE_CHECKING:
    from napari_faith.run.materials import Material

#: The file by which the file dialog, which picks no folders, reaches a Zarr.
_ZARR_FILE = "zarr.json"


@dataclass(frozen=True)
class StoredWork:
    """`made_on` is what the file says of its scan. Work that comes from a record has its `mask` and its `box`."""

    materials: tuple["Material", ...]
    #: As `faith train` writes it. Such a file says nothing of a name, a colour or a clean-up.
    is_a_model: bool = False
    made_on: Json | None = None
    mask: Path | None = None
    box: Box | None = None
    #: Whether the mask was cleaned or painted after the run.
    is_reworked: bool = False


def holds_work(path: Path) -> bool:
    """By its name. Any other file is taken for seeds."""
    from napari_faith.io.writing import MASK_FORMATS

    if path.name.lower().endswith(".mrk.json"):
        return False
    return path.name.lower().endswith((".json", ".tiff", ".hdf5", ".nii", *filter(None, MASK_FORMATS))) or path.is_dir()


def read_work(path: Path) -> StoredWork:
    from napari_faith.io.metadata import mask_record
    from napari_faith.model import storage
    from napari_faith.run.work_file import materials_from

    if path.name == _ZARR_FILE:
        work = _from_record(next((folder for folder in path.parents if mask_record.is_zarr(folder)), path.parent))
    elif path.name.endswith(mask_record.SUFFIX) and "command" in (mask_record.find_record(path) or {}):
        work = _from_record(path.with_name(path.name.removesuffix(mask_record.SUFFIX)))
    elif path.suffix.lower() != ".json":
        is_a_slice = mask_record.find_record(path) is None and mask_record.find_record(path.parent)
        work = _from_record(path.parent if is_a_slice else path)
    else:
        stored = storage.read(path)
        try:
            materials = tuple(materials_from(stored))
        except FaithError as error:
            raise FaithError(f"Cannot use {path.name}: {error}") from None
        made_on = stored.get("input") if isinstance(stored, dict) else None
        work = StoredWork(materials, made_on is None and storage.materials_of_work(stored) is None, made_on)
    if len(work.materials) > MOST_MATERIALS:
        raise FaithError(f"{path.name} has {len(work.materials)} materials, and the widget takes {MOST_MATERIALS}.")
    return work


def open_scan_of(work: StoredWork, path: Path) -> Volume:
    """Where the file at `path` says it is or, as a folder may have moved, under the same name beside that."""
    from napari_faith.io import open_volume
    from napari_faith.run.output.record import opening_options

    made_on = work.made_on if isinstance(work.made_on, dict) else {}
    named, options = made_on.get("path"), made_on.get("options")
    if not isinstance(named, str) or not isinstance(options, dict):
        raise FaithError(f"{path.name} does not say which scan it is for. Open the scan, and then load it again.")
    nearby = (work.mask or path).parent / named.replace("\\", "/").rpartition("/")[2]
    if (found := next(filter(os.path.exists, (Path(named), nearby)), None)) is None:
        raise FaithError(f"The scan of {path.name} is no longer at {named}. Open it, and then load this again.")
    try:
        return open_volume(found, **opening_options(made_on))
    except TypeError:
        raise FaithError(f"{path.name} does not say how its scan opens. Open that, and then load it again.") from None


def suited_to(scan: Scan, work: StoredWork, *, match_grey: bool = False) -> tuple[StoredWork, list[str]]:
    """Less what belongs to another scan, and what the user should know about that."""
    from napari_faith.run.materials import MAYBE_ANOTHER_SCAN, OBJECTS_LEFT_OUT
    from napari_faith.run.other_scans import Comparison, calibrated

    is_own = work.mask is None or _was_made_from(scan.volume, work)
    materials, notes, comparison = [], [], Comparison(scan.volume)
    for stored in work.materials:
        given = calibrated(stored, scan.volume)
        given = comparison.matched(given) if match_grey else given
        notes += [note for note in comparison.differences(given.model) if note not in notes]
        material, said = replace(given, model=given.model.with_seeds_moved()).for_scan(scan.volume.array)
        points = as_points(material.steps.keep + material.steps.drop)
        if len(points) and not (is_own and are_inside(points, whole(scan.volume.shape)).all()):
            material, said = replace(material, steps=replace(material.steps, keep=(), drop=())), (OBJECTS_LEFT_OUT,)
        materials.append(material)
        notes += [note for note in said if note in (OBJECTS_LEFT_OUT, MAYBE_ANOTHER_SCAN) and note not in notes]
    if not is_own:
        return StoredWork(tuple(materials)), ["The mask was made from another scan.", *notes]
    if work.is_reworked:
        notes.append("The mask was cleaned or painted after its run, which Segment will not repeat.")
    return replace(work, materials=tuple(materials)), notes


def seeds_inside(scan: Scan, *kinds: Points) -> tuple[Seeds, int]:
    """Those of each kind that lie in the scan, and how many do not."""
    voxels = [kind.round() for kind in kinds]
    inside = [kind[are_inside(kind, whole(scan.volume.shape))] for kind in voxels]
    return Seeds(*(tuple(map(scan.point, kind)) for kind in inside)), sum(map(len, voxels)) - sum(map(len, inside))


def _was_made_from(scan: Volume, work: StoredWork) -> bool:
    """Seeds know their scan in any format. Where none do, its file must do, or else its shape."""
    from napari_faith.run.output.identity import content_of, identify

    verdicts = {mends.scan.compare(scan.array) for material in work.materials if (mends := material.model.mends)}
    if verdicts - {"unsure"}:
        return "other" not in verdicts
    made_on, present = work.made_on or {}, identify(scan)
    with suppress(LookupError, TypeError):
        if made_on["files"] and present["files"]:
            return content_of(made_on) == content_of(present)
    return bool(made_on.get("shape") == present["shape"])


def _from_record(mask: Path) -> StoredWork:
    from napari_faith.run import read_record
    from napari_faith.run.materials import materials_in
    from napari_faith.run.output.record import check_record

    record = last = read_record(mask)
    try:
        while record["command"] != "segment":
            if (record := record["input_record"]) is None:
                raise FaithError(f"{mask.name} was cleaned from a mask that has no record, so it holds no model.")
            check_record(record, mask.name)
        box = parse_box(record["options"]["roi"])
        return StoredWork(tuple(materials_in(record)), False, dict(record["input"]), mask, box, record is not last)
    except FaithError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise FaithError(f"The record of {mask.name} is damaged. Load its model instead.") from None
