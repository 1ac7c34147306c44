"""Seeds from Fiji's Results table. Slice counts from 1. X and Y are in the image's unit if it had one, or in pixels."""

from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.limits import MAX_AXIS_LENGTH
from napari_faith.io.detect import SLICE_SUFFIXES, suffix_of
from napari_faith.io.metadata.geometry import flipped
from napari_faith.io.seeds.table import PointList
from napari_faith.typing import Doubles, Points
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.regions import are_inside, whole
from napari_faith.volume.units import UNITS, conversion, unit_symbol

PIXELS = "px"


class UnitNeeded(FaithError):
    """The seeds fit the scan in each of several `units`, so the user must name one."""

    def __init__(self, cause: str, units: tuple[str, ...] = ()) -> None:
        super().__init__(f"{cause} Say which with --seed-unit (unit= in Python).")
        self.cause, self.units = cause, units


def voxels(path: Path, listed: PointList, scan: Volume | None, unit: str | None) -> Points:
    if unit is not None and (unit := unit_symbol(unit) or PIXELS) not in (PIXELS, *UNITS):
        raise FaithError(f"The seeds' unit must be {PIXELS} or one of {', '.join(UNITS)}, not {unit!r:.40}.")
    if scan is None and unit == PIXELS:
        return _rounded(listed.values - (1, 0, 0))
    if scan is None:
        raise FaithError(
            f"{path} is from Fiji, and may not be in pixels. Give its scan too, as in read_seeds(path, scan)."
        )
    if unit not in (None, PIXELS) and scan.unit is None and scan.spacing == Geometry().spacing:
        raise FaithError(f"The scan has no voxel size, so seeds in {unit} cannot be placed. Give --spacing and --unit.")
    units = [unit] if unit else [PIXELS, *filter(None, [scan.unit])]
    readings = {one: _in_pixels(listed.values, scan, one) for one in units}
    fitting = {one: at for one, at in readings.items() if are_inside(_rounded(at), whole(scan.shape)).all()}
    if not fitting:
        first = int(are_inside(_rounded(readings[units[-1]]), whole(scan.shape)).argmin())
        raise FaithError(
            f"{listed.places[first]} lies outside the scan, in {' and in '.join(units)}. If X and Y are in "
            "another unit, name it with --seed-unit (unit= in Python)."
        )
    # Clicks fall on whole pixels unless the view is magnified, and by chance hardly three do.
    exact = [at for at in fitting.values() if len(at) >= 3 and np.abs(at - np.rint(at)).max() < 0.06]
    candidates = [_rounded(at) for at in (exact if len(exact) == 1 else fitting.values())]
    if any(not np.array_equal(candidate, candidates[0]) for candidate in candidates):
        raise UnitNeeded(f"X and Y in {path.name} could be in pixels or in {scan.unit}.", tuple(fitting))
    if scan.is_oriented and "flip" not in scan.options:
        warn(f"Fiji may show this scan's slices or rows in another order. Check where {path.name} puts its seeds.")
    return candidates[0]


def _in_pixels(values: Doubles, scan: Volume, unit: str) -> Doubles:
    geometry, pixels = scan.geometry, values - (1, 0, 0)
    if unit != PIXELS:
        pixels[:, 1:] *= conversion(unit, geometry.unit) / np.array(geometry.spacing[1:])
        # Fiji reads the origin of no other format.
        if scan.files and suffix_of(scan.files[-1]) in SLICE_SUFFIXES:
            unflipped = flipped(geometry, scan.shape, scan.options.get("flip", ""))
            pixels[:, 1:] -= np.divide(unflipped.origin, geometry.spacing)[1:]
    return np.asarray(pixels)


def _rounded(pixels: Doubles) -> Points:
    """Round Fiji's coordinates to voxels. A point is at its pixel's number, an area's centre half a pixel further."""
    are_centres = (np.abs(pixels[:, 1:] % 1 - 0.5) < 0.1).all()
    nudge = np.array([0.5, *[0.0 if are_centres else 0.499] * 2])
    return np.asarray(np.floor(pixels + nudge).clip(-MAX_AXIS_LENGTH, MAX_AXIS_LENGTH), np.int64)
