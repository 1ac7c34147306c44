"""Seeds from 3D Slicer, whose points are world coordinates in millimetres."""

import json
import re
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.io.seeds.table import LPS_AXES, RAS_AXES, PointList, check_count, says_exclude
from napari_faith.typing import Points
from napari_faith.volume import Volume
from napari_faith.volume.regions import are_inside, whole
from napari_faith.volume.units import UNITS, conversion, in_millimetres, unit_symbol

_SYSTEMS = {"0": RAS_AXES, "RAS": RAS_AXES, "1": LPS_AXES, "LPS": LPS_AXES}
_KINDS_OF_POINTS = ("Fiducial", "Curve", "ClosedCurve", "Line")


def is_fcsv(path: Path, text: str) -> bool:
    marks = r"#\W*(markups fiducial file|coordinatesystem|columns\s*=\W*id)"
    return path.suffix.lower() == ".fcsv" or bool(re.search(marks, text[:10_000], re.IGNORECASE))


def fcsv_axes(path: Path, text: str) -> tuple[str, ...]:
    system = re.search(r"coordinatesystem\W*(\w+)", text[:10_000], re.IGNORECASE)
    if system is None or system[1].upper() not in _SYSTEMS:
        raise FaithError(
            f"{path} does not say whether it is in RAS or LPS. Add the line # CoordinateSystem = LPS, or RAS."
        )
    return _SYSTEMS[system[1].upper()]


def read_markups(path: Path, text: str) -> PointList:
    """Read the points of a .mrk.json file."""
    positions, included, places = [], [], []
    try:
        for markup in json.loads(text)["markups"]:
            if (kind := markup.get("type", "Fiducial")) not in _KINDS_OF_POINTS:
                raise FaithError(f"{path} holds a markup of the type {kind!r:.40}. Save a point list instead.")
            unit = markup.get("coordinateUnits", "mm")
            unit = unit_symbol(unit[0] if isinstance(unit, list) else unit)  # a list is a code and its meaning
            to_lps = {"LPS": (1, 1, 1), "RAS": (1, -1, -1)}[markup.get("coordinateSystem", "LPS")]
            if unit not in UNITS:
                raise FaithError(f"{path} is in the unit {unit!r:.40}, which we do not know.")
            for number, point in enumerate(markup.get("controlPoints", ()), 1):
                if point.get("positionStatus", "defined") == "defined":
                    x, y, z = map(float, point["position"])
                    positions.append(np.multiply((z, y, x), to_lps) * conversion(unit, "mm"))
                    included.append(not says_exclude(markup.get("name"), point.get("label"), point.get("description")))
                    places.append(f"{path}, point {number}")
    except FaithError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise FaithError(f"{path} is not 3D Slicer's markups ({error!s:.80}). Save the points again.") from None
    check_count(path, len(positions))
    return PointList(LPS_AXES, np.array(positions).reshape(-1, 3), np.array(included, bool), places)


def with_kind_of_file(path: Path, listed: PointList) -> PointList:
    """Make all points exclude seeds if the file's name says so.

    Slicer names a file after its list, and points keep their old labels when the list is renamed.
    """
    if listed.included.all() and says_exclude(path.name) and "include" not in path.name.casefold():
        return listed._replace(included=~listed.included)
    return listed


def voxels(path: Path, listed: PointList, scan: Volume | None) -> Points:
    if scan is None:
        raise FaithError(f"{path} holds places in millimetres. Give its scan too, as in read_seeds(path, scan).")
    world = listed.values * ((1, -1, -1) if listed.axes == RAS_AXES else 1)
    # Slicer takes the numbers in a header for millimetres, whatever unit that names.
    readings = [
        np.rint(np.linalg.solve(geometry.affine[:3, :3], (world - geometry.origin).T).T)
        for geometry in (in_millimetres(scan.geometry), scan.geometry)
    ]
    inside = [are_inside(reading, whole(scan.shape)) for reading in readings]
    for reading, fits in zip(readings, inside, strict=True):
        if fits.all():
            return np.asarray(reading, np.int64)
    first = int(inside[0].argmin())
    raise FaithError(
        f"{listed.places[first]} lies outside the scan, at voxel {', '.join(f'{i:.0f}' for i in readings[0][first])}. "
        "Place the points on this very file in 3D Slicer, with no transform, and open it here with the same voxel size."
    )
