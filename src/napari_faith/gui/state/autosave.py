"""The work on disk, one small file per scan, so that a crash loses no click."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import reduce
from itertools import count
from pathlib import Path

from napari_faith.errors import FaithError, FromLaterRelease
from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import CLICKS, Seeds
from napari_faith.gui.state.work import MOST_MATERIALS, SavedMaterial, with_own_names
from napari_faith.inputs.boxes import parse_box
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.entries import field_names, known_entries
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

    def with_earlier(self, earlier: "SavedWork") -> "SavedWork":
        """Both in one. Where they have a material of the same name and kind, this one gets the clicks of both."""
        materials = list(self.materials)
        for old in earlier.materials:
            kinds = [(one.name, one.settings.dark) for one in materials]
            if (kind := (old.name, old.settings.dark)) in kinds:
                new = materials[kinds.index(kind)]
                materials[kinds.index(kind)] = replace(new, seeds=old.seeds.merged(new.seeds))
            else:
                materials.append(old)
        return replace(self, materials=with_own_names(materials[:MOST_MATERIALS]))


def path_for(scan: Scan, user_data: Path) -> Path:
    """A scan is known by its file, or else by its layer's name, and by its shape."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or Path(user_data, "napari-faith", "autosave"))
    known_as = str(scan.source.absolute()) if scan.source else scan.name
    parts = {name: scan.volume.options.get(name) for name in ("channel", "series", "dataset", "time")}
    identity = json.dumps([known_as, scan.layer_shape, parts], default=str)
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"


class AutosaveFiles:
    """The autosaves of one scan. No file is ever replaced unless we have read or written what it holds.

    There is one, at `first`, unless that cannot be read or another window writes it. The work then goes to a numbered
    file beside it, and once both can be read they become one again.
    """

    def __init__(self, first: Path) -> None:
        self.first = first
        #: The text of each file that we may replace.
        self._known: dict[Path, str] = {}

    def read(self, scan: Scan) -> tuple[tuple[SavedWork, datetime] | None, list[str]]:
        """All the work that can be read, with the time of its last change, and for each other file why not."""
        found, failures = [], []
        for path in self._present():
            try:
                text = read_text(path, limit=MAX_TEXT_BYTES)
                found.append(load(path, scan))
                self._known[path] = text
            except FaithError as error:
                failures.append(f"{error} It is kept, as {path}.")
        if not found:
            return None, failures
        found.sort(key=lambda one: one[1], reverse=True)
        return (reduce(SavedWork.with_earlier, (work for work, _ in found)), found[0][1]), failures

    def save(self, name: str, work: SavedWork) -> None:
        """Write the work in place of all that we have read."""
        ours = [path for path, text in self._known.items() if _holds(path, text)]
        path = next(path for path in map(self._numbered, count(1)) if path in ours or not os.path.lexists(path))
        self.first.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, (text := json.dumps(_encoded(name, work))).encode())
        self._known = {path: text}
        for other in set(ours) - {path}:
            with suppress(OSError):
                other.unlink()

    def _numbered(self, number: int) -> Path:
        return self.first.with_stem(f"{self.first.stem}-{number}") if number > 1 else self.first

    def _present(self) -> list[Path]:
        others: list[Path] = []
        with suppress(OSError):
            others = sorted(self.first.parent.glob(f"{self.first.stem}-*.json"))
        return [path for path in (self.first, *others) if os.path.lexists(path)]


def _holds(path: Path, text: str) -> bool:
    try:
        return read_text(path, limit=MAX_TEXT_BYTES) == text
    except FaithError:
        return False


def _encoded(name: str, work: SavedWork) -> Json:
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
    return {
        "format_version": FORMAT_VERSION,
        "scan": name,
        "run": asdict(work.run),
        "current": work.current,
        "knows_calibration": True,
        "materials": materials,
    }


def load(path: Path, scan: Scan | None = None) -> tuple[SavedWork, datetime]:
    """The work in one file, and the time at which it was saved."""
    try:
        content = json.loads(read_text(path, limit=MAX_TEXT_BYTES))
        if (version := content["format_version"]) > FORMAT_VERSION:
            raise FromLaterRelease("It is from a later release. Upgrade napari-faith to restore it.")
        content = _from_version_1(content) if version == 1 else content
        known_entries(
            content, ("format_version", "scan", "run", "current", "knows_calibration", "materials"), "the work"
        )
        materials, current = tuple(map(_material, content["materials"])), int(content["current"])
        if scan and isinstance(array := scan.volume.array, Calibrated) and not content.get("knows_calibration"):
            materials = tuple(_calibrated(material, array) for material in materials)
        if not 0 <= current < len(materials) <= MOST_MATERIALS:
            raise ValueError(f"material {current + 1} of {len(materials)}")
        stored = known_entries(content["run"], field_names(RunChoices), "the choices for the run")
        trial = tuple(map(parse_box, stored["trial"]))
        run = RunChoices(str(stored["output"]), bool(stored["picture"]), bool(stored["is_for_trial"]), trial)
        return SavedWork(materials, current, run), datetime.fromtimestamp(path.stat().st_mtime)
    except FaithError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise FaithError(f"The file is damaged ({type(error).__name__}: {error}).") from None


def _from_version_1(content: Json) -> Json:
    """It has one material, whose clean-up is among the choices for the run."""
    known_entries(content, ("format_version", "scan", "settings", "run", "include", "exclude"), "the work")
    steps = dict(content["run"])
    run = {name: steps.pop(name) for name in ("output", "picture")} | {"is_for_trial": False, "trial": []}
    material: Json = {name: content[name] for name in ("settings", "include", "exclude")} | {"keep": [], "drop": []}
    label = Label.numbered(1)
    material |= {"name": label.name, "colour": label.colour, "clean_up": steps}
    return {"run": run, "current": 0, "materials": [material]}


def _calibrated(material: SavedMaterial, array: Calibrated) -> SavedMaterial:
    """The threshold was set on the file's stored values."""
    return replace(
        material, settings=replace(material.settings, threshold=array.since_before(material.settings.threshold))
    )


def _material(entry: Json) -> SavedMaterial:
    known_entries(entry, ("name", "colour", "settings", "clean_up", *CLICKS), "a material")
    return SavedMaterial(
        checked_name(entry["name"]),
        checked_colour(entry["colour"]),
        Settings(**known_entries(entry["settings"], field_names(Settings), "the settings")),
        Seeds(*(tuple(tuple(map(int, point)) for point in entry[kind]) for kind in CLICKS)),
        CleanUp.from_dict(entry["clean_up"]),
    )
