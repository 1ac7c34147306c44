"""The `faith` command that makes the widget's run, and the file that it needs."""

import hashlib
import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

from napari_faith.gui.state.file_names import beside
from napari_faith.gui.state.finished_mask import RunRequest
from napari_faith.gui.state.work_files import save_work
from napari_faith.project import Project
from napari_faith.steps import with_values


def command(request: RunRequest, output: Path, options: dict[str, Any]) -> str:
    """Word a run for this system's shell, saving its model or work beside `output`. SCAN is a scan in no file."""
    materials, volume = request.materials, request.scan.volume
    steps, values = (
        materials[0].steps,
        {name: value for step in materials[0].steps for name, value in step.values.items()},
    )
    # Named after its content, so that no earlier command's file is ever replaced by another.
    if Project(materials).is_unnamed and steps == with_values((), values):
        materials[0].trained.save(path := beside(output, f"-{materials[0].trained.fingerprint[:8]}.json"))
        options = values | options
    else:
        digest = hashlib.sha256(repr([material.essence for material in materials]).encode()).hexdigest()
        save_work(path := beside(output, f"-{digest[:8]}.json"), materials, volume)
    words = ["faith", "segment", str(volume.path or "SCAN"), "--model", str(path), "-o", str(output)]
    for name, given in (options | volume.options).items():
        for value in given if name in values and isinstance(given, tuple) else [given]:
            text = ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
            words.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={text}"))
    if any(material.trained.custom for material in materials):
        words += ["--import", "FEATURES.py"]
    return " ".join(map(for_windows, words)) if os.name == "nt" else shlex.join(words)


def for_windows(word: str) -> str:
    """Quote a word for Windows' shells, which also act on the & of "R&D", the brackets of "scan(1)" and their like."""
    text = subprocess.list2cmdline([word])
    return text if text.startswith('"') or re.fullmatch(r"[\w\\/:.,=+-]+", text) else f'"{text}"'
