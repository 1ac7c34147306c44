"""From a mask to a surface file."""

import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.values import label_value, missing_label
from napari_faith.io.masks import warn_of_merged_labels
from napari_faith.io.opening import volume_from
from napari_faith.io.outputs import check_output_file
from napari_faith.run.output.record import read_record
from napari_faith.run.provenance import Provenance
from napari_faith.surface.formats import WRITERS, Writer
from napari_faith.surface.grey_values import GreyValues
from napari_faith.surface.patches import Finish, Seams, patches
from napari_faith.system.atomic import replacing
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Doubles, PathLike, Progress, Sliceable
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.arrays import OneLabel
from napari_faith.volume.units import UNITS, in_unit, unit_symbol

# Marching cubes and the writing are serial, so further threads would only hold more blocks in memory.
_USEFUL_WORKERS = 4


@dataclass(frozen=True)
class Surface:
    """What `mesh` wrote.

    Attributes
    ----------
    output
        The file's path.
    vertices, triangles
        How many there are.
    area, volume, unit
        The area and the enclosed volume are in `unit`, squared and cubed.
    """

    output: Path
    vertices: int
    triangles: int
    area: float
    volume: float
    unit: str | None

    def summary(self) -> str:
        """The line that `faith mesh` prints."""
        square, cube = (f" {self.unit}²", f" {self.unit}³") if self.unit else ("", " (the mask gives no unit)")
        return (
            f"Wrote {self.output}: {self.triangles:,} triangles, "
            f"area {_figure(self.area)}{square}, enclosed volume {_figure(self.volume)}{cube}."
        )


def mesh(
    mask: Volume | Sliceable | PathLike,
    output: PathLike,
    *,
    label: int | None = None,
    scan: Volume | Sliceable | PathLike | None = None,
    smooth: int = 0,
    simplify: float = 0,
    to_unit: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Surface:
    """Write the watertight, outward-facing surface of a mask, in its physical units (x, y, z in LPS).

    Parameters
    ----------
    mask
        A path, a Volume or a 3-D array, in which every value but zero and NaN is foreground.
    output
        A name ending in .stl, .ply or .obj. The file appears only when it is complete.
    label
        Of a label map, the one value that is foreground.
    scan
        The scan that was segmented, whose grey values then place the vertices. The mask must have its record.
    smooth
        Passes of smoothing, from 0 to 20.
    simplify
        Use fewer triangles, which stay within this many voxels of the full surface; 0.5 suits most.
    to_unit
        The unit to convert to, such as "mm". By default the mask's own.
    workers
        Threads, which do not change the result.
    progress
        Called with (done, total). If it raises, nothing is written.
    overwrite
        Whether an existing output may be replaced.
    """
    finish, volume, label = Finish.of(smooth, simplify), volume_from(mask), label_value(label)
    inputs = list(volume.files)
    if scan is not None:
        if volume.path is None:
            raise FaithError("The grey values need the model in the mask's record. Give the mask's file, not an array.")
        provenance = Provenance.of(read_record(volume.path), volume.path)
        scan = provenance.opened(scan)
        finish, inputs = (
            replace(finish, grey=GreyValues.behind(volume, label, provenance, scan)),
            [*inputs, *scan.files],
        )
    if to_unit is not None:
        volume = replace(volume, geometry=_converted(volume.geometry, to_unit))
    volume = replace(volume, files=tuple(inputs))
    return save_surface(volume, Path(output), label, finish, workers=workers, progress=progress, overwrite=overwrite)


def save_surface(
    volume: Volume,
    output: Path,
    label: int | None,
    finish: Finish,
    *,
    workers: int | None = None,
    progress: Progress | None,
    overwrite: bool,
) -> Surface:
    workers = _workers(workers)
    if output.suffix.lower() not in WRITERS:
        raise FaithError(f"The name {output.name!r} must end in {', '.join(WRITERS)} to say which format to write.")
    check_output_file(output, volume.files, overwrite=overwrite)
    if label is None:
        warn_of_merged_labels(volume)
    else:
        volume = replace(volume, array=OneLabel(volume.array, label))
    double = _needs_double(volume, finish)

    with replacing(output) as file, tempfile.TemporaryFile(dir=output.parent) as scratch:
        writer = WRITERS[output.suffix.lower()](file, scratch, unit=volume.unit, double=double)
        area, enclosed = _write(writer, volume, finish, workers, progress)
        if not writer.triangles and label is not None:
            raise missing_label(label)
        if not writer.triangles:
            raise FaithError("The mask is empty, so it has no surface. Check the threshold and the clean-up.")
        writer.finish()
        check_output_file(output, volume.files, overwrite=overwrite)  # hours may have passed
    return Surface(output, writer.vertices, writer.triangles, area, enclosed, volume.unit)


def _converted(geometry: Geometry, to_unit: str) -> Geometry:
    if (unit := unit_symbol(to_unit)) not in UNITS:
        raise FaithError(f"Cannot convert to {to_unit!r:.40}. The units are {', '.join(UNITS)}.")
    if geometry.unit not in UNITS:
        known = f"the unit {geometry.unit!r}, which we do not know" if geometry.unit else "no unit"
        raise FaithError(f"The mask has {known}, so it cannot be converted to {unit}. Say what it is with --unit.")
    return in_unit(geometry, unit)


def _write(
    writer: Writer, volume: Volume, finish: Finish, workers: int, progress: Progress | None
) -> tuple[float, float]:
    """Returns the area and the enclosed volume."""
    seams, area, enclosed = Seams(), 0.0, 0.0
    # A mirroring geometry turns the triangles inside out.
    turn = 1 if np.linalg.det(volume.geometry.affine) > 0 else -1
    with closing(patches(volume.array, finish, workers=workers, progress=progress)) as stream:
        for patch in stream:
            new, faces = seams.join(patch)
            points = _world(patch.vertices, volume.geometry)
            corners = points[patch.faces[:, ::turn]]
            writer.add(corners, points[new], faces[:, ::turn])
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            area += float(np.linalg.norm(normals, axis=1).sum()) / 2
            enclosed += float(((corners[:, 0] - volume.geometry.origin[::-1]) * normals).sum()) / 6
    return area, enclosed


def _world(indices: Doubles, geometry: Geometry) -> Doubles:
    """From z, y, x indices to x, y, z. A matrix product could round one vertex differently in two blocks."""
    z, y, x, origin = geometry.affine[2::-1].T
    points: Doubles = indices[:, :1] * z + indices[:, 1:2] * y + indices[:, 2:] * x + origin
    return points


def _needs_double(volume: Volume, finish: Finish) -> bool:
    """Whether float32 could give two vertices the same position."""
    affine = volume.geometry.affine
    if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
        raise FaithError(f"The mask's geometry has no volume: {volume.geometry}. Give a positive spacing.")
    shortest = np.linalg.svd(affine[:3, :3], compute_uv=False)[-1] * finish.clearance
    corners = np.array(list(product(*((-1.0, n) for n in volume.shape))))
    return bool(np.abs(_world(corners, volume.geometry)).max() * 2**-23 > shortest / 2)


def _workers(workers: object) -> int:
    """More than there are cores is no error here, as it is only a wish."""
    if workers is None:
        return min(available_cpus(), _USEFUL_WORKERS)
    if not isinstance(workers, Integral) or int(workers) < 1:
        raise FaithError(f"The number of workers must be a whole number of at least 1, not {workers!r}.")
    return min(int(workers), available_cpus())


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
