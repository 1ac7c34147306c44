"""Where an HDF5 dataset's voxels lie, by NeXus's axes or by the attributes that programs commonly write."""

import re

import h5py
import numpy as np

from napari_faith.io.metadata.geometry import make_geometry, no_slice_spacing
from napari_faith.io.options import OpenOptions
from napari_faith.volume import Geometry
from napari_faith.volume.units import conversion

Placed = tuple[Geometry, tuple[str, ...]]


def place(file: h5py.Group, group: h5py.Group, dataset: h5py.Dataset, axes: str, options: OpenOptions) -> Placed:
    """Return a dataset's geometry and its caveats, by NeXus's axes or common attributes. `axes` are its letters."""
    if placed := _by_nexus(group, dataset, axes, options):
        return placed
    for attributes in (owner.attrs for owner in (dataset, group, file)):
        for key in ("element_size_um", "spacing", "voxel_size", "pixel_size"):
            steps = np.ravel(attributes.get(key, ()))
            if steps.size in (1, 3) and steps.dtype.kind in "uif":
                named = (attributes.get(name) for name in (f"{key}_unit", f"{key}_units", "unit"))
                unit = "µm" if key.endswith("_um") else next(filter(None, map(text_of, named)), None)
                geometry = make_geometry(np.broadcast_to(steps, 3), unit)
                is_z_guessed = key == "pixel_size" and steps.size == 1
                return geometry, no_slice_spacing(options.path, geometry, options) if is_z_guessed else ()
    return Geometry(), ()


def text_of(value: object) -> str:
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else "" if value is None else str(value)


def _by_nexus(group: h5py.Group, dataset: h5py.Dataset, axes: str, options: OpenOptions) -> Placed | None:
    listed = np.atleast_1d(group.attrs.get("axes", dataset.attrs.get("axes", ())))
    names = [name.strip() for entry in listed for name in text_of(entry).replace(",", ":").split(":")]
    if len(names) != dataset.ndim or "z" not in axes:
        return None
    indices = [np.ravel(group.attrs.get(f"{name}_indices", axis)).tolist() for axis, name in enumerate(names)]
    if sorted(indices) == [[axis] for axis in range(len(names))]:
        names = [names[indices.index([axis])] for axis in range(len(names))]
    spacing, origin, units, caveats = [], [], [], []
    for axis in map(axes.index, "zyx"):
        scale, length = group.get(names[axis] or "."), dataset.shape[axis]
        if (
            not isinstance(scale, h5py.Dataset)
            or scale.dtype.kind not in "uif"
            or scale.shape not in ((length,), (length + 1,))
        ):
            return None
        places = scale[()].astype(float)
        step = (places[-1] - places[0]) / (len(places) - 1) if len(places) > 1 else 1.0
        if np.abs(places - places[0] - step * np.arange(len(places))).max() > abs(step) / 4:
            caveats.append(f"The axis {names[axis]} of {options.path.name} is unevenly spaced, but is taken as even.")
        spacing.append(step)
        origin.append(places[0] + (step / 2 if len(places) > length else 0))  # these are the voxels' edges
        units.append(text_of(scale.attrs.get("units")))
    factors = [conversion(unit, units[-1]) for unit in units]
    # An array stored as x, y, z keeps its indices, and is turned in space.
    letters = ["".join(re.findall(r"(?<![a-z])[xyz](?![a-z])", names[axes.index(n)].lower())) for n in "zyx"]
    rotation = np.equal.outer(list("zyx"), letters) * 1.0 if sorted(letters) == list("xyz") else np.eye(3)
    geometry = make_geometry(
        np.multiply(spacing, factors), units[-1], rotation @ np.multiply(origin, factors), rotation
    )
    return geometry, tuple(caveats)
