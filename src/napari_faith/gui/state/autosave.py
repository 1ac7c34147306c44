"""The work on disk, one small file per scan, so that a crash loses no click."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path

from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import CLICKS, Seeds
from napari_faith.gui.state.work import MOST_MATERIALS, SavedMaterial
from napari_faith.inputs.boxes import parse_box
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import Label, checked_colour, checked_name
from napari_faith.inputs.limits import MAX_TEXT_BYTES
from napari_faith.inputs.settings import Settings
from napari_faith.inputs.text import read_text
from napari_faith.io.voxels.calibrated import Calibrated
from napari_faith.system.atomic import write_whole
from napari_faith.typing import Json

FORMAT_VERSION = 2
FOLDER_VARIABLE = "FAITH_AUTOSAVE_DIR"


@dataclass(frozen=True)
class SavedWork:
    materials: tuple[SavedMaterial, ...]
    #: The place among them of the one that was being edited.
    current: int
    run: RunChoices


def path_for(scan: Scan, user_data: Path) -> Path:
    """A scan is known by its file, or else by its layer's name, and by its shape."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or Path(user_data, "napari-faith", "autosave"))
    known_as = str(scan.source.absolute()) if scan.source else scan.name
    parts = {name: scan.volume.options.get(name) for name in ("channel", "series", "dataset", "time")}
    identity = json.dumps([known_as, scan.layer_shape, parts], default=str)
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"


def save(path: Path, name: str, work: SavedWork) -> None:
    materials = [
        {
            "name": material.name,
            "colour": material.colour,
            "settings": asdict(material.settings),
            "clean_up": material.steps.to_dict(),
            **{kind: material.seeds.of(kind) for kind in CLICKS},
        }
        for material in work.materials
    ]
    content = {
        "format_version": FORMAT_VERSION,
        "scan": name,
        "run": asdict(work.run),
        "current": work.current,
        "knows_calibration": True,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(content | {"materials": materials}).encode())


def load(path: Path, scan: Scan | None = None) -> tuple[SavedWork, datetime] | None:
    """With the time at which it was saved. None if there is nothing that can be offered."""
    try:
        content = json.loads(read_text(path, limit=MAX_TEXT_BYTES))
        if content["format_version"] not in (1, FORMAT_VERSION):
            return None
        if content["format_version"] == 1:
            content = _from_version_1(content)
        materials, current = tuple(map(_material, content["materials"])), int(content["current"])
        if scan and isinstance(array := scan.volume.array, Calibrated) and not content.get("knows_calibration"):
            materials = tuple(_calibrated(material, array) for material in materials)
        if not 0 <= current < len(materials) <= MOST_MATERIALS:
            return None
        stored = content["run"]
        trial = tuple(map(parse_box, stored["trial"]))
        run = RunChoices(str(stored["output"]), bool(stored["picture"]), bool(stored["is_for_trial"]), trial)
        return SavedWork(materials, current, run), datetime.fromtimestamp(path.stat().st_mtime)
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None


def _from_version_1(content: Json) -> Json:
    """It has one material, whose clean-up is among the choices for the run."""
    material: Json = content | Label.numbered(1)._asdict() | {"clean_up": content["run"], "keep": [], "drop": []}
    return {"run": content["run"] | {"is_for_trial": False, "trial": []}, "current": 0, "materials": [material]}


def _calibrated(material: SavedMaterial, array: Calibrated) -> SavedMaterial:
    """The threshold was set on the file's stored values."""
    return replace(
        material, settings=replace(material.settings, threshold=array.since_before(material.settings.threshold))
    )


def _material(entry: Json) -> SavedMaterial:
    return SavedMaterial(
        checked_name(entry["name"]),
        checked_colour(entry["colour"]),
        Settings(**entry["settings"]),
        Seeds(*(tuple(tuple(map(int, point)) for point in entry[kind]) for kind in CLICKS)),
        CleanUp.from_dict(entry["clean_up"]),
    )
