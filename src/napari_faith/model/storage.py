"""A model as readable JSON. Every `format_version` that was ever released must keep loading."""

import json
import math
import os
import re
import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.features.space import Space
from napari_faith.limits import MAX_AXIS_LENGTH, MAX_SEEDS, MAX_TEXT_BYTES
from napari_faith.settings import Settings, number, positive, window_size
from napari_faith.text import read_text

FORMAT = "napari-faith model"
FORMAT_VERSION = 1

_SEED_LISTS = ("include", "exclude", "unmet", "snapped")
_REMEDY = "Restore the file, or train again."
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+\d\s.,e]+\]")


def encode(model: Mapping[str, Any]) -> dict[str, Any]:
    """The stored form of a Model's fields."""
    space: Space = model["space"]
    lowest, highest = (limit if math.isfinite(limit) else None for limit in model["limits"])
    stored: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": asdict(model["settings"]),
        "weights": dict(model["weights"]),
        "constants": {
            "size": space.size,
            "inner_size": space.inner_size,
            "aspect": space.aspect,
            "noise": space.noise,
            "floor": space.floor,
            "lowest": lowest,
            "highest": highest,
        },
        "effects": dict(model["effects"]),
        "seeds": {kind: np.asarray(model[kind]).tolist() for kind in _SEED_LISTS},
    }
    return json.loads(json.dumps(stored))  # type: ignore[no-any-return]  # tuples become lists


def decode(stored: Any) -> dict[str, Any]:
    """A Model's fields, each one checked."""
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise FaithError("It is not a FAITH model. Choose a file that `faith train` or the widget saved.")
    if (version := stored.get("format_version")) != FORMAT_VERSION:
        remedy = "Upgrade napari-faith." if isinstance(version, int) and version > FORMAT_VERSION else _REMEDY
        raise FaithError(f"Its format_version is {version!r}, and this release reads {FORMAT_VERSION}. {remedy}")
    try:
        return _decode(stored)
    except KeyError as error:
        raise FaithError(f"The entry {error} is missing. {_REMEDY}") from None
    except (TypeError, AttributeError, OverflowError) as error:
        raise FaithError(f"An entry has the wrong form ({error}). {_REMEDY}") from None
    except FaithError as error:
        raise FaithError(f"{error} {_REMEDY}") from None


def _decode(stored: dict[str, Any]) -> dict[str, Any]:
    settings = Settings(**{field.name: stored["settings"][field.name] for field in fields(Settings)})
    constants = stored["constants"]
    aspect = [positive("The aspect", length) for length in constants["aspect"]]
    if len(aspect) != 3 or min(aspect) < 1:
        raise FaithError(f"The aspect must be three numbers from 1 up, not {aspect}.")
    space = Space(
        settings.threshold,
        settings.dark,
        window_size(constants["size"]),
        window_size(constants["inner_size"]),
        (aspect[0], aspect[1], aspect[2]),
        positive("The noise", constants["noise"]),
        number("The floor", constants["floor"]),
    )
    if space.inner_size > space.size:
        raise FaithError(f"The inner_size {space.inner_size} exceeds the size {space.size}.")
    lowest, highest = (
        default if constants[key] is None else number(f"The {key} threshold", constants[key])
        for key, default in (("lowest", -math.inf), ("highest", math.inf))
    )
    if not lowest <= settings.threshold <= highest:
        raise FaithError(f"The threshold {settings.threshold:g} lies outside its limits, {lowest:g} to {highest:g}.")
    weights = {name: number(f"The weight of {name!r}", w) for name, w in stored["weights"].items()}
    _check_magnitudes(space, weights, (lowest, highest))
    seeds = {kind: _seeds(kind, stored["seeds"][kind]) for kind in _SEED_LISTS}
    return {
        "settings": settings,
        "space": space,
        "limits": (lowest, highest),
        "weights": weights,
        "effects": {name: number(f"The effect of {name!r}", e) for name, e in stored["effects"].items()},
        **seeds,
        **{kind: tuple(map(tuple, seeds[kind].tolist())) for kind in ("unmet", "snapped")},
    }


def _check_magnitudes(space: Space, weights: Mapping[str, float], limits: tuple[float, float]) -> None:
    """The kernels work in single precision, in units of the noise."""
    magnitudes = [
        ("The threshold", space.threshold),
        ("The noise or its inverse", max(space.noise, 1 / space.noise)),
        *(("A limit", (limit - space.threshold) / space.noise) for limit in limits if math.isfinite(limit)),
        *((f"The weight of {name!r}", w * space.unit(name) / space.noise) for name, w in weights.items()),
    ]
    for what, magnitude in magnitudes:
        if abs(magnitude) > float(np.finfo(np.float32).max):
            raise FaithError(f"{what} is too large to compute with.")


def _seeds(kind: str, points: Any) -> Any:
    if len(points) > MAX_SEEDS:
        raise FaithError(f"It has {len(points):,} {kind} seeds, and the limit is {MAX_SEEDS:,}.")
    for point in points:
        if len(point) != 3 or not all(type(i) is int and 0 <= i < MAX_AXIS_LENGTH for i in point):
            raise FaithError(f"The {kind} seed {point!r} is not a voxel's z, y and x.")
    return np.array(points, np.int64).reshape(-1, 3)


def read(path: Path) -> Any:
    text = read_text(path, limit=MAX_TEXT_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_unambiguous)
    except (ValueError, RecursionError) as error:
        raise FaithError(f"The model {path} is not valid JSON ({error}). {_REMEDY}") from None


def _unambiguous(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in entries).items():
        if count > 1:
            raise ValueError(f"{name!r} is given twice")
    return dict(entries)


def write(path: Path, stored: dict[str, Any]) -> None:
    text = json.dumps(stored, indent=2, ensure_ascii=False)
    text = _LIST_OF_NUMBERS.sub(lambda match: json.dumps(json.loads(match[0])), text)
    draft = path.parent / f".faith-{secrets.token_hex(6)}.partial"
    if path.is_dir():
        raise FaithError(f"Cannot save the model as {path}: it is a folder. Name a file instead.")
    try:
        try:
            with draft.open("x", encoding="utf-8") as file:
                print(text, file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FaithError(f"Cannot save the model as {path}: {error.strerror}. Choose another place.") from None
