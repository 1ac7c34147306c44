"""A scan and its place in space."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_ASPECT, VOXEL_SIDES
from napari_faith.inputs.text import spacing_text
from napari_faith.typing import Doubles, DType, Json, Region, Sliceable, Triple
from napari_faith.volume.arrays import Cropped
from napari_faith.volume.regions import corner, whole

if TYPE_CHECKING:
    import dask.array as da

    from napari_faith.inputs.labels import Label


@dataclass(frozen=True)
class Geometry:
    """A scan's place in space: voxel `index` lies at `origin + direction @ (index * spacing)`.

    Everything is in z, y, x order. The world is DICOM's LPS, reversed to match: superior, posterior, left.
    `unit` is a symbol such as "mm" or "µm", or None where the file gives none.
    """

    spacing: Triple = (1.0, 1.0, 1.0)
    unit: str | None = None
    origin: Triple = (0.0, 0.0, 0.0)
    direction: tuple[Triple, Triple, Triple] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

    @property
    def affine(self) -> Doubles:
        """The 4 × 4 matrix from voxel index to world."""
        matrix = np.eye(4)
        matrix[:3, :3] = np.multiply(self.direction, self.spacing)
        matrix[:3, 3] = self.origin
        return matrix


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3-D scan, as `open_volume` returns it. Nothing is read until voxels are asked for.

    `Volume(array, geometry)` gives an array of your own a voxel size.

    Attributes
    ----------
    shape, dtype
        Its size in z, y, x order, and the type of its values.
    geometry, spacing, unit
        Where its voxels lie, and how large they are.
    caveats
        Why sizes or shapes may be wrong. These travel with its masks.
    """

    #: The reader itself. It can be pickled cheaply and sliced from several threads, and its `chunks`, if it has any,
    #: is the shape of what it must decode whole.
    array: Sliceable
    geometry: Geometry = Geometry()
    #: With `options`, it reopens the scan in `open_volume`.
    path: Path | None = None
    options: Json = field(default_factory=dict)
    #: All the files or folders whose change would change it.
    files: tuple[Path, ...] = ()
    #: The coarser copies that a multiscale file holds.
    levels: tuple[Sliceable, ...] = ()
    #: Whether the file is a mask that we wrote.
    is_mask: bool = False
    caveats: tuple[str, ...] = ()
    #: Whether its file or a flip gives its handedness. If not, it may be the mirror image of the specimen.
    is_oriented: bool = False
    #: The slope and the intercept that turn a grey value into mg HA/cm³, if its file has them.
    mineral_density: tuple[float, float] | None = None
    #: The names and colours that its file gives to its labels.
    legend: "tuple[Label, ...]" = ()
    #: Where a segmentation from 3D Slicer starts in its scan. It may be cropped to its labels, with background around.
    start_in_scan: tuple[int, ...] | None = None
    #: The geometry that its file gives, if an option has changed that.
    stated_geometry: Geometry | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> DType:
        dtype: DType = np.dtype(self.array.dtype)
        return dtype

    @property
    def spacing(self) -> Triple:
        return self.geometry.spacing

    @property
    def unit(self) -> str | None:
        return self.geometry.unit

    @cached_property
    def data(self) -> "da.Array":
        """The voxels as a lazy Dask array."""
        import dask.array as da

        from napari_faith.volume.dask_view import dask_view

        return self.array if isinstance(self.array, da.Array) else dask_view(self.array)


def as_volume(scan: Volume | Sliceable) -> Volume:
    """Wrap any 3-D array of real numbers as a Volume, or check and return one that already is."""
    if not isinstance(scan, Volume):
        if not hasattr(scan, "shape"):
            raise FaithError(f"The scan must be a 3-D array or come from open_volume, not a {type(scan).__name__}.")
        scan = Volume(scan)
    if len(scan.shape) != 3 or 0 in scan.shape:
        raise FaithError(f"The scan must have three axes (z, y, x), none of them empty, but its shape is {scan.shape}.")
    if scan.dtype.kind not in "buif":
        raise FaithError(f"The scan must hold real numbers, but its type is {scan.dtype}.")
    if not all(VOXEL_SIDES[0] <= abs(side) <= VOXEL_SIDES[1] for side in scan.spacing):
        raise FaithError(
            f"The voxel size, {_sides(scan)}, is past the limits of {VOXEL_SIDES[0]:g} to {VOXEL_SIDES[1]:g}. Give the "
            "right one with --spacing and --unit."
        )
    return scan


def aspect_of(volume: Volume) -> Triple:
    """Return the sides of a voxel as multiples of the shortest. A single slice may have any thickness."""
    sides = np.abs(volume.spacing)
    if sides.max() > MAX_ASPECT * sides.min():
        known = sides[np.greater(volume.shape, 1)] if max(volume.shape) > 1 else sides[:1]
        if (ratio := known.max() / known.min()) > MAX_ASPECT * (1 + 1e-9):
            raise FaithError(
                f"The voxel size is {_sides(volume)}, so one side is {ratio:,.0f} times another, and the limit is "
                f"{MAX_ASPECT}. Are mm and µm mixed up? Give all three in one unit with --spacing."
            )
        sides = sides.clip(known.min(), known.max())
    z, y, x = (sides / sides.min()).tolist()
    return z, y, x


def _sides(volume: Volume) -> str:
    return spacing_text(volume.spacing, volume.unit)


def moved_to(geometry: Geometry, voxel: Sequence[int]) -> Geometry:
    """Return the geometry of a box that starts at a voxel."""
    z, y, x, _ = (geometry.affine @ np.array([*voxel, 1])).tolist()
    return replace(geometry, origin=(z, y, x))


def cropped(volume: Volume, region: Region) -> Volume:
    """Return a box of a volume, at its place."""
    if region == whole(volume.shape):
        return volume
    geometry = moved_to(volume.geometry, corner(region))
    return replace(volume, array=Cropped(volume.array, region), geometry=geometry, levels=(), stated_geometry=None)
