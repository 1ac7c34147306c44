"""Models are stored as readable JSON. Every `format_version` that was ever released must keep loading."""

import json
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_faith.errors import FaithError, FromLaterRelease, WriteError
from napari_faith.features.catalogue import CONTEXT
from napari_faith.features.space import FeatureSpace
from napari_faith.inputs.limits import MAX_AXIS_LENGTH, MAX_SEEDS, MAX_TEXT_BYTES
from napari_faith.inputs.points import as_points, as_tuples
from napari_faith.inputs.settings import Settings
from napari_faith.inputs.text import read_text
from napari_faith.inputs.values import field_names, known_entries, number, positive, share, single, window_size
from napari_faith.model.corrections import REACH, LocalCorrections
from napari_faith.model.drawing import Drawing
from napari_faith.model.legacy import drawing as legacy
from napari_faith.model.scan_profile import MOST_PEAKS, GreyMapping, Peak, ScanProfile
from napari_faith.model.scan_signature import ScanSignature
from napari_faith.system.atomic import write_whole
from napari_faith.typing import Json, Points

if TYPE_CHECKING:
    from napari_faith.model.core import ModelCore

FORMAT = "napari-faith model"
#: A model that version 2 can hold is written as that, so that earlier releases read it too.
FORMAT_VERSION = 3

_SEED_LISTS = ("include", "exclude", "unmet", "snapped", "snapped_to", "idle")
#: All that a model may hold. `input` is there if an earlier widget saved it.
_ENTRIES = (
    *("format", "format_version", "settings", "weights", "penalty", "constants", "raising", "padding", "drawing"),
    *("mends", "scan", "grey_mapping", "knows_calibration", "effects", "seeds", "input"),
)
_CONSTANTS = ("size", "inner_size", "aspect", "noise", "floor", "lowest", "highest")
_REMEDY = "Restore the file, or train again."
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+\d\s.,e]+\]")


def encode(model: "ModelCore") -> Json:
    space, is_new = model.space, isinstance(model.drawing, Drawing)
    lowest, highest = (limit if math.isfinite(limit) else None for limit in model.limits)
    stored: Json = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if is_new else 2,
        "settings": asdict(model.settings),
        "weights": dict(model.weights),
        "penalty": model.penalty and dict(zip(("lam", "mu"), model.penalty, strict=True)),
        "constants": {
            "size": space.size,
            "inner_size": space.inner_size,
            "aspect": space.aspect,
            "noise": space.noise,
            "floor": space.floor,
            "lowest": lowest,
            "highest": highest,
        },
        **encode_steps(model),
        "scan": model.profile and asdict(model.profile) | {"peaks": [peak._asdict() for peak in model.profile.peaks]},
        "grey_mapping": model.grey_mapping and model.grey_mapping._asdict(),
        "knows_calibration": not model.predates_calibration,
        "effects": dict(model.effects),
        "seeds": {kind: np.asarray(getattr(model, kind)).tolist() for kind in _SEED_LISTS if is_new or kind != "idle"},
    }
    plain: Json = json.loads(json.dumps(stored))  # tuples become lists
    return plain


def encode_steps(model: "ModelCore") -> Json:
    """Encode all that the guided method adds to the linear rule. The file calls the local corrections "mends"."""
    drawing, corrections = model.drawing, model.corrections
    return {
        "raising": dict(model.raising),
        "padding": model.padding,
        # A model from before there was a least range must keep its fingerprint.
        "drawing": drawing and {name: v for name, v in asdict(drawing).items() if v or name != "least_range"},
        "mends": corrections
        and {
            "scan": asdict(corrections.scan),
            "tolerance": corrections.tolerance,
            "points": corrections.points.tolist(),
            "looks": corrections.descriptors.tolist(),
            "amounts": corrections.amounts.tolist(),
        },
    }


def decode(stored: object) -> dict[str, Any]:
    """Return the fields of a `ModelCore` from a stored model, each one checked."""
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise FaithError("It is not a FAITH model. Choose a file that `faith train` or the widget saved.")
    if type(version := stored.get("format_version")) is not int or not 1 <= version <= FORMAT_VERSION:
        cause = f"Its format_version is {version!r}, and this release reads up to {FORMAT_VERSION}."
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise FromLaterRelease(f"{cause} Upgrade napari-faith.")
        raise FaithError(f"{cause} {_REMEDY}")
    try:
        return _decode(_from_version_1(stored) if version == 1 else stored)
    except FromLaterRelease:
        raise
    except FaithError as error:
        raise FaithError(f"{error} {_REMEDY}") from None
    except KeyError as error:
        raise FaithError(f"The entry {error} is missing. {_REMEDY}") from None
    except (TypeError, AttributeError, OverflowError) as error:
        raise FaithError(f"An entry has the wrong form ({error}). {_REMEDY}") from None


def _from_version_1(stored: Json) -> Json:
    """Add the entries that a model of version 1 lacks, since it is the linear rule alone."""
    no_steps: Json = {"raising": {}, "padding": None, "drawing": None, "mends": None}
    return stored | no_steps | {"seeds": stored["seeds"] | {"snapped_to": []}}


def _decode(stored: Json) -> dict[str, Any]:
    known_entries(stored, _ENTRIES, "the model")
    known_entries(stored["seeds"], _SEED_LISTS, "the seeds")
    chosen = known_entries(stored["settings"], field_names(Settings), "the settings")
    settings = Settings(**{name: chosen[name] for name in field_names(Settings)})
    constants = known_entries(stored["constants"], _CONSTANTS, "the constants")
    aspect = [positive("The aspect", length) for length in constants["aspect"]]
    if len(aspect) != 3 or min(aspect) < 1:
        raise FaithError(f"The aspect must be three numbers from 1 up, not {aspect}.")
    space = FeatureSpace(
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
    weights, raising = (
        {name: number(f"The weight of {name!r}", w) for name, w in stored[key].items()}
        for key in ("weights", "raising")
    )
    for some in (weights, raising):
        _check_magnitudes(space, some, (lowest, highest))
    is_new = stored["format_version"] > 2
    if not (is_new and stored["drawing"]) and (wide := [name for name in weights | raising if name in CONTEXT]):
        raise FaithError(f"The feature {wide[0]!r} is only for guided models of version 3.")
    listed = stored["seeds"] if is_new else {"idle": []} | stored["seeds"]
    seeds = {kind: _seeds(kind, listed[kind]) for kind in _SEED_LISTS}
    if len(seeds["snapped_to"]) not in (0, len(seeds["snapped"])):
        raise FaithError("The lists snapped and snapped_to differ in length.")
    return {
        "settings": settings,
        "space": space,
        "limits": (lowest, highest),
        "weights": weights,
        "penalty": None if stored.get("penalty") is None else _penalty(stored["penalty"]),
        "raising": raising,
        "padding": None if stored["padding"] is None else number("The padding", stored["padding"]),
        "drawing": None
        if stored["drawing"] is None
        else (Drawing if is_new else legacy.CrestDrawing).from_dict(stored["drawing"]),
        "corrections": None if stored["mends"] is None else _corrections(stored["mends"], is_new),
        "profile": None if stored.get("scan") is None else _profile(stored["scan"]),
        "grey_mapping": None if stored.get("grey_mapping") is None else _mapping(stored["grey_mapping"]),
        "predates_calibration": stored.get("knows_calibration") is not True,
        "effects": {name: number(f"The effect of {name!r}", e) for name, e in stored["effects"].items()},
        **seeds,
        **{kind: as_tuples(seeds[kind]) for kind in _SEED_LISTS[2:]},
    }


def _penalty(stored: Json) -> tuple[float, float]:
    known_entries(stored, ("lam", "mu"), "the penalty")
    return positive("The penalty's lam", stored["lam"]), share("The penalty's mu", stored["mu"])


def _profile(stored: Json) -> ScanProfile:
    known_entries(stored, field_names(ScanProfile), "the scan's profile")
    for peak in stored["peaks"]:
        known_entries(peak, Peak._fields, "a peak of the scan")
    peaks = tuple(
        Peak(
            single("A peak", peak["grey"]),
            positive("A peak's width", peak["width"]),
            positive("A peak's share", peak["share"]),
        )
        for peak in stored["peaks"]
    )
    if len(peaks) > MOST_PEAKS or any(a.grey >= b.grey for a, b in pairwise(peaks)):
        raise FaithError(f"The scan's peaks must be at most {MOST_PEAKS}, and ascend.")
    spacing = None
    if stored["spacing"] is not None:
        if len(sides := [positive("The scan's spacing", side) for side in stored["spacing"]]) != 3:
            raise FaithError(f"The scan's spacing must be three numbers, not {sides}.")
        spacing = sides[0], sides[1], sides[2]
    return ScanProfile(peaks, single("The scan's top", stored["top"]), spacing, bool(stored["has_unit"]))


def _mapping(stored: Json) -> GreyMapping:
    known_entries(stored, GreyMapping._fields, "the grey mapping")
    return GreyMapping(positive("The gain", stored["gain"]), number("The offset", stored["offset"]))


def decode_signature(scan: Json) -> ScanSignature:
    known_entries(scan, field_names(ScanSignature), "the scan's signature")
    shape, witnesses = tuple(scan["shape"]), _seeds("witnessing", scan["witnesses"])
    if len(shape) != 3 or {type(n) for n in shape} != {int} or (witnesses >= shape).any():
        raise FaithError(f"It names voxels outside their scan's shape, {scan['shape']}.")
    return ScanSignature(shape, as_tuples(witnesses), str(scan["digest"]))


def _corrections(stored: Json, is_new: bool) -> LocalCorrections:
    known_entries(stored, ("scan", "tolerance", "points", "looks", "amounts"), "the mends")
    signature, points = decode_signature(stored["scan"]), _seeds("mended", stored["points"])
    tables = []
    for name in ("looks", "amounts"):
        if len(stored[name]) != len(points) or any(len(row) != 3 for row in stored[name]):
            raise FaithError(f"The mends must have three {name} each.")
        numbers = [single(f"One of the mends' {name}", value) for row in stored[name] for value in row]
        tables.append(np.array(numbers, np.float32).reshape(-1, 3))
    tolerance = positive("The mends' tolerance", stored["tolerance"])
    single("The inverse of the mends' tolerance", 1 / tolerance)
    return LocalCorrections(signature, tolerance, points, tables[0], tables[1], REACH if is_new else legacy.REACH)


def _check_magnitudes(space: FeatureSpace, weights: Mapping[str, float], limits: tuple[float, float]) -> None:
    """Refuse numbers that overflow in the kernels, which work in single precision and in units of the noise."""
    single("The threshold", space.threshold)
    single("The noise or its inverse", max(space.noise, 1 / space.noise))
    for limit in filter(math.isfinite, limits):
        single("A limit", (limit - space.threshold) / space.noise)
    for name, weight in weights.items():
        single(f"The weight of {name!r}", space.in_levels(name, weight))


def _seeds(kind: str, points: object) -> Points:
    if not isinstance(points, list | tuple):
        raise FaithError(f"The {kind} seeds are not a list.")
    if len(points) > MAX_SEEDS:
        raise FaithError(f"It has {len(points):,} {kind} seeds, and the limit is {MAX_SEEDS:,}.")
    for point in points:
        if len(point) != 3 or not all(type(i) is int and 0 <= i < MAX_AXIS_LENGTH for i in point):
            raise FaithError(f"The {kind} seed {point!r} is not a voxel's z, y and x.")
    return as_points(points)


def read(path: Path) -> object:
    text = read_text(path, limit=MAX_TEXT_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_unambiguous)
    except (ValueError, RecursionError) as error:
        raise FaithError(f"The file is damaged: {path} is not valid JSON ({error}). {_REMEDY}") from None


def _unambiguous(entries: list[tuple[str, object]]) -> Json:
    for name, count in Counter(name for name, _ in entries).items():
        if count > 1:
            raise ValueError(f"{name!r} is given twice")
    return dict(entries)


def write(path: Path, stored: Json) -> None:
    text = json.dumps(stored, indent=2, ensure_ascii=False)
    text = _LIST_OF_NUMBERS.sub(lambda match: json.dumps(json.loads(match[0])), text)
    try:
        write_whole(path, f"{text}\n".encode())
    except WriteError as error:
        raise _NotSaved(error.errno, error.strerror) from error


class _NotSaved(WriteError, FaithError):
    """Programs catch FaithError for whatever keeps `Model.save` from writing."""
