"""From what headers say about space to a Geometry, and back."""

import json
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import warn
from napari_faith.typing import Doubles, Json
from napari_faith.volume import Geometry

#: Symbol: (length in millimetres, name in OME-Zarr, other spellings).
UNITS: dict[str, tuple[float, str, tuple[str, ...]]] = {
    "pm": (1e-9, "picometer", ()),
    "Å": (1e-7, "angstrom", ("a", "ångström", "ångstrom")),
    "nm": (1e-6, "nanometer", ()),
    "µm": (1e-3, "micrometer", ("um", "micron", "mum", "mikrometer")),
    "mm": (1.0, "millimeter", ()),
    "cm": (10.0, "centimeter", ()),
    "m": (1000.0, "meter", ()),
    "inch": (25.4, "inch", ("in", "inches")),
}
_SYMBOLS = {word.casefold(): symbol for symbol, (_, name, others) in UNITS.items() for word in (symbol, name, *others)}
_NO_UNIT = {"", "pixel", "px", "voxel", "none", "unknown", "unit", "a.u.", "?", "???"}

#: Under this name, files that we write keep what their format has no field for.
RECORD_KEY = "napari_faith_geometry"


def unit_symbol(text: object) -> str | None:
    """The usual symbol for a unit of length however it is spelled; any other unit as one line of text."""
    if text is None:
        return None
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))
    word = " ".join("".join(c if c.isprintable() else " " for c in word).strip('" ').split())
    folded = word.casefold().replace("metre", "meter")
    for form in (folded, folded.removesuffix("s") if len(folded) > 4 else folded):
        if form in _NO_UNIT:
            return None
        if form in _SYMBOLS:
            return _SYMBOLS[form]
    return word


def ascii_unit(unit: str) -> str:
    """`unit` in a form that is safe in any header, and that `unit_symbol` reads back."""
    word = {"µm": "um", "Å": "angstrom"}.get(unit, unit)
    return re.sub(r"[^A-Za-z0-9 ./-]", lambda match: f"\\u{min(ord(match[0]), 0xFFFD):04X}", word)


def conversion(unit: object, to: object) -> float:
    """The factor from one unit to another, or 1 if either is unknown."""
    source, target = UNITS.get(unit_symbol(unit) or ""), UNITS.get(unit_symbol(to) or "")
    return source[0] / target[0] if source and target else 1.0


def make_geometry(
    spacing: Sequence[float] | Doubles,
    unit: object = None,
    origin: Sequence[float] | Doubles = (0, 0, 0),
    direction: ArrayLike | None = None,
) -> Geometry:
    """A Geometry from a header's numbers, all in z, y, x order. A negative spacing flips its axis."""
    steps, corner = np.array(spacing, float), np.array(origin, float)
    axes = np.eye(3) if direction is None else np.array(direction, float)
    usable = (np.abs(steps) > 1e-30) & (np.abs(steps) < 1e30)
    if not usable.all():
        if usable.any():
            warn(f"The header's voxel size, {steps.tolist()}, is incomplete, so 1 fills the gaps.")
        else:
            unit = None
        steps[~usable] = 1
    if not (np.abs(axes) < 2).all() or abs(np.linalg.det(axes)) < 1e-6:
        warn("The header's orientation is not valid, and is ignored.")
        axes = np.eye(3)
    corner[~(np.abs(corner) < 1e30)] = 0
    z, y, x = (_triple(row) for row in axes * np.sign(steps))
    return Geometry(_triple(np.abs(steps)), unit_symbol(unit), _triple(corner), (z, y, x))


def from_xyz(steps: ArrayLike, origin: ArrayLike, unit: object) -> Geometry:
    """From a matrix whose columns are the steps along x, y and z, and an origin, both in LPS."""
    matrix = np.array(steps, float)[::-1, ::-1]
    matrix[~(np.abs(matrix) < 1e30)] = 0
    spacing = np.linalg.norm(matrix, axis=0)
    direction = np.divide(matrix, spacing, out=np.eye(3), where=spacing > 0)
    return make_geometry(spacing, unit, np.array(origin, float)[::-1], direction)


def to_xyz(geometry: Geometry) -> tuple[Doubles, Doubles]:
    """The inverse of `from_xyz`."""
    return geometry.affine[2::-1, 2::-1], geometry.affine[2::-1, 3]


def to_record(geometry: Geometry) -> Json:
    return {
        "format_version": 1,
        "spacing": [float(step) for step in geometry.spacing],
        "unit": geometry.unit,
        "origin": [float(place) for place in geometry.origin],
        "direction": np.array(geometry.direction, float).tolist(),
    }


def record_text(geometry: Geometry) -> str:
    """The record as one line of ASCII."""
    return json.dumps(to_record(geometry), separators=(",", ":"))


def from_record(record: object) -> Geometry | None:
    """The Geometry in a record or its text, or None if it is not one of ours."""
    try:
        fields = json.loads(record) if isinstance(record, str | bytes) else record
        if not isinstance(fields, dict) or fields["format_version"] != 1:
            return None
        return make_geometry(fields["spacing"], fields["unit"], fields["origin"], fields["direction"])
    except (TypeError, ValueError, KeyError, IndexError, OverflowError, RecursionError):
        return None


def _triple(values: Doubles) -> tuple[float, float, float]:
    z, y, x = (float(value) + 0.0 for value in values)  # adding zero turns -0.0 into 0.0
    return z, y, x
