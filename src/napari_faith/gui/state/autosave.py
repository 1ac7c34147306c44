"""Seeds and settings on disk, one small file per scan, so that a crash loses no click."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import Seeds
from napari_faith.inputs.limits import MAX_TEXT_BYTES
from napari_faith.inputs.points import KINDS
from napari_faith.inputs.settings import Settings
from napari_faith.inputs.text import read_text
from napari_faith.system.atomic import write_whole

FORMAT_VERSION = 1
FOLDER_VARIABLE = "FAITH_AUTOSAVE_DIR"


@dataclass(frozen=True)
class SavedWork:
    seeds: Seeds
    settings: Settings
    run: RunChoices
    time: datetime


def path_for(scan: Scan, user_data: Path) -> Path:
    """A scan is known by its file, or else by its layer's name, and by its shape."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or Path(user_data, "napari-faith", "autosave"))
    known_as = str(scan.source.absolute()) if scan.source else scan.name
    parts = {name: scan.volume.options.get(name) for name in ("channel", "series", "dataset", "time")}
    identity = json.dumps([known_as, scan.layer_shape, parts], default=str)
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"


def save(path: Path, name: str, seeds: Seeds, settings: Settings, run: RunChoices) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "scan": name,
        "settings": asdict(settings),
        "run": asdict(run),
        "include": seeds.include,
        "exclude": seeds.exclude,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(content).encode())


def load(path: Path) -> SavedWork | None:
    """None if there is nothing that can be offered."""
    try:
        content = json.loads(read_text(path, limit=MAX_TEXT_BYTES))
        if content["format_version"] != FORMAT_VERSION:
            return None
        seeds = Seeds(*(tuple(tuple(map(int, point)) for point in content[kind]) for kind in KINDS))
        run = RunChoices(
            **{name: type(default)(content["run"][name]) for name, default in asdict(RunChoices()).items()}
        )
        return SavedWork(seeds, Settings(**content["settings"]), run, datetime.fromtimestamp(path.stat().st_mtime))
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
