"""Conversions between a Geometry and the numbers in a file's header."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import warn
from napari_faith.inputs.text import spacing_text
from napari_faith.io.options import OpenOptions
from napari_faith.typing import Doubles, Json
from napari_faith.volume import Geometry
from napari_faith.volume.units import UNITS, in_unit, unit_symbol

#: Under this name, files that we write keep what their format has no field for.
RECORD_KEY = "napari_faith_geometry"
#: In a text header, these mark a mask of ours, and name the unit of its scan where we have converted that.
MASK_KEY, SCAN_UNIT_KEY = "napari_faith_mask", "napari_faith_scan_unit"


def ascii_unit(unit: str) -> str:
    """Spell `unit` in a form that is safe in any header, and that `unit_symbol` reads back."""
    word = {"µm": "um", "Å": "angstrom"}.get(unit, unit)
    return re.sub(r"[^A-Za-z0-9 ./-]", lambda match: f"\\u{min(ord(match[0]), 0xFFFD):04X}", word)


def flipped(geometry: Geometry, shape: Sequence[int], axes: str) -> Geometry:
    """Mirror a geometry along some of the array's axes "zyx", within the space that it takes up."""
    signs = np.array([-1.0 if name in axes else 1.0 for name in "zyx"])
    origin = geometry.affine[:3] @ np.r_[(signs < 0) * np.subtract(shape, 1), 1]
    z, y, x = map(_triple, np.multiply(geometry.direction, signs))
    return replace(geometry, origin=_triple(origin), direction=(z, y, x))


def voxel_volume(geometry: Geometry) -> float:
    """Return the volume of a voxel, which for a sheared one is less than the product of its sides."""
    return abs(math.prod(geometry.spacing) * round(float(np.linalg.det(geometry.direction)), 12))


def no_slice_spacing(path: Path, geometry: Geometry, options: OpenOptions) -> tuple[str, ...]:
    """Return the caveat for a file that gives only the size of a pixel, unless the user has given the spacing."""
    z, y, x = geometry.spacing
    guess = f"{z:g} {geometry.unit or ''}".strip()
    caveat = (
        f"{path.name} gives the size of a pixel, but not the distance between slices, which is taken to be {guess}. "
        f"Give --spacing Z,{y:g},{x:g} to set it."
    )
    return () if "spacing" in options.given else (caveat,)


def make_geometry(
    spacing: Sequence[float] | Doubles,
    unit: object = None,
    origin: Sequence[float] | Doubles = (0, 0, 0),
    direction: ArrayLike | None = None,
) -> Geometry:
    """Make a Geometry from a header's numbers, all in z, y, x order. A negative spacing flips its axis."""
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
    """Make a Geometry from a matrix whose columns are the steps along x, y and z, and an origin, both in LPS."""
    matrix = np.array(steps, float)[::-1, ::-1]
    matrix[~(np.abs(matrix) < 1e30)] = 0
    spacing = np.linalg.norm(matrix, axis=0)
    direction = np.divide(matrix, spacing, out=np.eye(3), where=spacing > 0)
    return make_geometry(spacing, unit, np.array(origin, float)[::-1], direction)


def to_xyz(geometry: Geometry) -> tuple[Doubles, Doubles]:
    """Return the steps along x, y and z as columns, and the origin, both in LPS. This inverts `from_xyz`."""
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
    """Return the record of a geometry as one line of ASCII."""
    return json.dumps(to_record(geometry), separators=(",", ":"))


def from_record(record: object) -> Geometry | None:
    """Return the Geometry in a record or its text, or None if it is not one of ours."""
    try:
        fields = json.loads(record) if isinstance(record, str | bytes) else record
        if not isinstance(fields, dict) or fields["format_version"] != 1:
            return None
        return make_geometry(fields["spacing"], fields["unit"], fields["origin"], fields["direction"])
    except (TypeError, ValueError, KeyError, IndexError, OverflowError, RecursionError):
        return None


def as_now_stated(path: Path, recorded: Geometry, *stated: Geometry) -> Geometry:
    """Return the geometry in a file's record, with the voxel size in its usual fields if that has been changed."""
    for own in stated:
        is_converted = own.unit in UNITS and recorded.unit in UNITS
        sizes = in_unit(own, recorded.unit).spacing if is_converted else own.spacing
        if not np.allclose(sizes, recorded.spacing, rtol=1e-3, atol=0) or (own.unit in UNITS and not is_converted):
            now, then = (spacing_text(one.spacing, one.unit) for one in (own, recorded))
            warn(f"{path.name} was written with voxels of {then}, and now gives {now}. That counts.")
            return replace(in_unit(recorded, own.unit), spacing=own.spacing)
    return recorded


def _triple(values: Doubles) -> tuple[float, float, float]:
    z, y, x = (float(value) + 0.0 for value in values)  # adding zero turns -0.0 into 0.0
    return z, y, x
