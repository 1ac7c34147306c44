"""HDF5 and NeXus."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import check_decoded, check_dtype, check_shape, truncated
from napari_faith.io.formats.hdf5.chunks import filters, has_plain_numbers, read_part
from napari_faith.io.metadata.axes import assign_axes, guess_axes
from napari_faith.io.metadata.geometry import RECORD_KEY, conversion, from_record, make_geometry
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader, LibraryArray
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Geometry, Volume

_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


def read(path: Path, options: OpenOptions) -> Volume:
    with _open(path) as file:
        name = _choose(path, file, options)
        dataset = file[name]
        shape, dtype = check_shape(path, dataset.shape), check_dtype(path, dataset.dtype)
        labels = "".join(_text(label).lower()[:1] for label in dataset.attrs.get("DIMENSION_LABELS", ()))
        named = len(labels) == len(shape) and {"z", "y", "x"} <= set(labels)
        axes = labels if named else guess_axes(shape, options)
        roles = assign_axes(axes, shape, options)
        home = Path(dataset.file.filename)
        array: BoxReader
        if (offset := _plain_offset(dataset)) is not None:
            if offset + dataset.nbytes > home.stat().st_size:
                raise truncated(home)
            array = RawArray(home, shape, dtype, offset, roles=roles)
        else:
            check_decoded(path, dataset.chunks or (1,), dtype)
            fetch = partial(_fetch, path, name, _needs_plugin(path, dataset))
            array = LibraryArray(path, fetch, roles, shape, dtype, dataset.chunks)
        ours = from_record(dataset.attrs.get(RECORD_KEY))
        group = file[name.rpartition("/")[0] or "/"]
        geometry = ours or _nexus_geometry(group, shape, axes) or _attribute_geometry(dataset, group, file)
        return Volume(array, geometry, files=(home, *_sources(home, dataset)), is_mask=ours is not None)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:
        # Network drives often refuse HDF5's file locks.
        return h5py.File(path, "r", locking=False)


def _fetch(path: Path, name: str, needs_plugin: bool, key: tuple[int | slice, ...]) -> ArrayLike:
    if needs_plugin:
        import_module("hdf5plugin")
    with _open(path) as file:
        return read_part(file[name], key)


def _text(value: object) -> str:
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else "" if value is None else str(value)


def _datasets(group: h5py.Group, prefix: str, seen: set[object]) -> Iterator[tuple[str, h5py.Dataset]]:
    """Unlike h5py's own walk, this follows the links with which NeXus files point at their data."""
    for key in group:
        if (member := group.get(key)) is None or member.id in seen:
            continue
        seen.add(member.id)
        if isinstance(member, h5py.Group):
            yield from _datasets(member, f"{prefix}/{key}", seen)
        elif isinstance(member, h5py.Dataset) and member.ndim >= 2 and member.dtype.kind in "buif":
            yield f"{prefix}/{key}", member


def _choose(path: Path, file: h5py.Group, options: OpenOptions) -> str:
    wanted = options.take("dataset")
    if wanted is not None and isinstance(file.get(str(wanted)), h5py.Dataset):
        return str(wanted)
    if wanted is None and (signal := _nexus_signal(file)):
        return signal
    found = dict(_datasets(file, "", {file["/"].id}))
    found = {name: dataset for name, dataset in found.items() if dataset.ndim >= 3} or found
    if not found:
        raise FaithError(f"{path} holds no volume. If it links to other files, put them beside it.")
    return str(options.pick("dataset", {name: f"{shape_text(d.shape)}, {d.dtype}" for name, d in found.items()}))


def _nexus_signal(file: h5py.Group) -> str | None:
    """The volume that a NeXus file names as its default."""
    name = ""
    for _ in range(5):
        attributes = file[name or "/"].attrs
        name += "/" + _text(attributes.get("signal", attributes.get("default")))
        if name.endswith("/") or (member := file.get(name)) is None:
            return None
        if isinstance(member, h5py.Dataset):
            return name if member.ndim >= 3 else None
    return None


def _plain_offset(dataset: h5py.Dataset) -> int | None:
    """Where the voxels begin, if they are one run of ordinary numbers, which we read without h5py's lock."""
    scattered = dataset.chunks or dataset.is_virtual or dataset.external
    if scattered or dataset.file.userblock_size or not has_plain_numbers(dataset):
        return None
    offset: int | None = dataset.id.get_offset()
    return offset


def _needs_plugin(path: Path, dataset: h5py.Dataset) -> bool:
    others = set(filters(dataset)) - _BUILT_IN_FILTERS
    if not others:
        return False
    with suppress(ImportError):
        import_module("hdf5plugin")
        return True
    if missing := [code for code in others if not h5py.h5z.filter_avail(code)]:
        raise FaithError(f"{path} is compressed with HDF5 filter {missing[0]}. Run: pip install hdf5plugin")
    return False


def _sources(home: Path, dataset: h5py.Dataset) -> list[Path]:
    """The files behind a virtual dataset. HDF5 would silently read a missing one as zeros."""
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else set()
    files = []
    for name in sorted(names - {"."}):
        if "%" not in name:
            places = (home.parent / name, home.parent / Path(name).name)
            if (found := next((place for place in places if place.is_file()), None)) is None:
                raise FaithError(f"{home} takes voxels from {name}, which is missing. Put it beside the file.")
            files.append(found)
    return files


def _nexus_geometry(group: h5py.Group, shape: Sequence[int], axes: str) -> Geometry | None:
    listed = np.atleast_1d(group.attrs.get("axes", ()))
    names = [name for entry in listed for name in _text(entry).replace(",", ":").split(":")]
    if len(names) != len(shape) or "z" not in axes:
        return None
    spacing, origin, units = [], [], []
    for axis in map(axes.index, "zyx"):
        places = group.get(names[axis].strip() or ".")
        if not isinstance(places, h5py.Dataset) or places.dtype.kind not in "uif":
            return None
        if places.shape not in ((shape[axis],), (shape[axis] + 1,)):
            return None
        step = (float(places[-1]) - float(places[0])) / (len(places) - 1) if len(places) > 1 else 1.0
        are_edges = len(places) > shape[axis]
        spacing.append(step)
        origin.append(float(places[0]) + (step / 2 if are_edges else 0))
        units.append(_text(places.attrs.get("units")))
    factors = [conversion(unit, units[-1]) for unit in units]
    return make_geometry(np.multiply(spacing, factors), units[-1], np.multiply(origin, factors))


def _attribute_geometry(*owners: h5py.HLObject) -> Geometry:
    for attributes in (owner.attrs for owner in owners):
        for key in ("element_size_um", "spacing", "voxel_size", "pixel_size"):
            steps = np.ravel(attributes.get(key, ()))
            if steps.size in (1, 3) and steps.dtype.kind in "uif":
                named = (attributes.get(name) for name in (f"{key}_unit", f"{key}_units", "unit"))
                unit = "µm" if key.endswith("_um") else next(filter(None, map(_text, named)), None)
                return make_geometry(np.broadcast_to(steps, 3), unit)
    return Geometry()
