"""The order of a DICOM series' slices, and where they lie."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.io.formats.dicom.frames import Frame
from napari_faith.io.metadata.geometry import from_xyz, no_slice_spacing
from napari_faith.io.options import OpenOptions
from napari_faith.typing import Doubles
from napari_faith.volume import Geometry

_AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
#: A lesser tilt, in degrees, comes from rounded positions.
_LEAST_TILT = 0.1


def _sorted_slices(path: Path, series: list[Frame], options: OpenOptions) -> list[Frame]:
    """Sort the slices by position or, unless each has one, by number."""
    series = sorted(series, key=lambda frame: (frame.order, len(frame.plane.path.name), frame.plane.path))
    if len(_placed(series)) < len(series):
        return series
    normal = _axes(series)[:, 2]
    places = defaultdict(list)
    for frame in series:
        places[round(float(normal @ np.array(frame.position)), 6)].append(frame)
    repeats = Counter(len(frames) for frames in places.values())
    if len(repeats) > 1:
        first, second, *_ = max(places.values(), key=len)
        raise FaithError(
            f"{first.plane.path} and {second.plane.path.name} lie at the same position, so {path} holds "
            "scans that overlap, or one that is incomplete. Put each scan in a folder of its own."
        )
    phase = options.pick_index("time", repeats.popitem()[0])
    return [places[place][phase] for place in sorted(places)]


def place(path: Path, series: Sequence[Frame], options: OpenOptions) -> tuple[Geometry, tuple[str, ...]]:
    """Return the geometry of sorted slices, and its caveats. A gantry's tilt shears it."""
    axes, placed = _axes(series), _placed(series)
    pixel_spacing = next(filter(None, (frame.pixel_spacing for frame in series)), None)
    (down, along), unit = pixel_spacing or (1.0, 1.0), "mm" if pixel_spacing else None
    steps = axes * (along, down, series[0].slice_spacing or along)
    if not placed:
        geometry = from_xyz(steps, series[0].position or (0, 0, 0), unit)
        return geometry, () if len(series) == 1 else _unplaced(path, series[0], geometry, options)
    positions = np.array([series[number].position for number in placed])
    gaps = np.diff(positions @ axes[:, 2]) / np.diff(placed)
    if unplaced := [frame.plane.path for frame in series if frame.position is None]:
        if not ((gaps > 0).all() or (gaps < 0).all()):
            raise FaithError(
                f"{unplaced[0]} has no position, and the slices' numbers do not say where it belongs. Export the "
                "series again, or move that file out of the folder."
            )
        warn(f"{unplaced[0]} has no position, so the slices are stacked by their numbers.")
    step = (positions[-1] - positions[0]) / (placed[-1] - placed[0])
    *sideways, onwards = step @ axes
    is_tilted = math.degrees(math.atan2(math.hypot(*sideways), abs(onwards))) > _LEAST_TILT
    steps[:, 2] = step if is_tilted else axes[:, 2] * onwards
    origin = positions[0] - placed[0] * steps[:, 2]

    caveats, gaps = [], np.abs(gaps)
    usual, residuals = float(np.median(gaps)), (positions - origin - np.outer(placed, step)) @ axes
    odd = int(np.abs(gaps - usual).argmax())
    if abs(gaps[odd] - usual) > 0.05 * usual or np.abs(residuals[:, 2]).max() > usual / 2:
        caveats.append(
            f"The slices of {path.name} are unevenly spaced, {gaps.min():.4g} to {gaps.max():.4g} mm apart: "
            f"see the gap after {series[placed[odd]].plane.path.name}. Slices may be missing. They are stacked "
            f"evenly, {abs(onwards):.4g} mm apart, so lengths, volumes and surfaces are not exact."
        )
    elif (shift := np.abs(residuals[:, :2] / (along, down)).max()) > 0.5:
        caveats.append(
            f"The slices of {path.name} lie up to {shift:.2g} pixels beside each other, but are stacked in line."
        )
    return from_xyz(steps, origin, unit), tuple(caveats)


def _unplaced(path: Path, first: Frame, geometry: Geometry, options: OpenOptions) -> tuple[str, ...]:
    if first.slice_spacing is None and first.pixel_spacing:
        return no_slice_spacing(path, geometry, options)
    caveat = (
        f"The slices of {path.name} have no positions of their own, so their distance and the handedness are guesses. "
        "Give --spacing and --flip z if they are wrong."
    )
    return () if {"spacing", "flip"} & set(options.given) else (caveat,)


def is_oriented(series: Sequence[Frame]) -> bool:
    return bool(_placed(series)) and any(frame.orientation for frame in series)


def _axes(series: Sequence[Frame]) -> Doubles:
    """Return unit vectors as columns: along a row, down a column, and through the slices."""
    along, down = np.reshape(next(filter(None, (frame.orientation for frame in series)), _AXIAL), (2, 3))
    axes = np.column_stack([along, down, np.cross(along, down)])
    unit_axes: Doubles = axes / np.linalg.norm(axes, axis=0)
    return unit_axes


def _placed(series: Sequence[Frame]) -> list[int]:
    """List the indices of the slices with a position. Some converters give all the same, which counts as none."""
    placed = [number for number, frame in enumerate(series) if frame.position]
    return placed if len({series[number].position for number in placed}) > 1 else []
