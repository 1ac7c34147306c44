"""HDF5 and NeXus."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

import h5py
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import check_decoded, check_dtype, check_shape, truncated
from napari_faith.io.formats.hdf5.chunks import filters, has_plain_numbers, read_part
from napari_faith.io.formats.hdf5.placing import place, text_of
from napari_faith.io.metadata.axes import assign_axes, guess_axes
from napari_faith.io.metadata.geometry import RECORD_KEY, from_record
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader, LibraryArray
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.volume import Volume

_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}


def read(path: Path, options: OpenOptions) -> Volume:
    with _open(path) as file:
        name = _choose(path, file, options)
        dataset = file[name]
        shape, dtype = check_shape(path, dataset.shape), check_dtype(path, dataset.dtype)
        labels = "".join(text_of(label).lower()[:1] for label in dataset.attrs.get("DIMENSION_LABELS", ()))
        named = len(labels) == len(shape) and {"z", "y", "x"} <= set(labels)
        axes = labels if named else guess_axes(shape, options)
        roles = assign_axes(axes, shape, options)
        data = Path(dataset.file.filename)
        array: BoxReader
        if (offset := _plain_offset(dataset)) is not None:
            if offset + dataset.nbytes > data.stat().st_size:
                raise truncated(data)
            array = RawArray(data, shape, dtype, offset, roles=roles)
        else:
            check_decoded(path, dataset.chunks or (1,), dtype)
            fetch = partial(_fetch, path, name, _needs_plugin(path, dataset))
            array = LibraryArray(path, fetch, roles, shape, dtype, dataset.chunks)
        ours = from_record(dataset.attrs.get(RECORD_KEY))
        group = file[name.rpartition("/")[0] or "/"]
        geometry, caveats = (ours, ()) if ours else place(file, group, dataset, axes, options)
        return Volume(
            array, geometry, files=(data, *_sources(data, dataset)), is_mask=ours is not None, caveats=caveats
        )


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


def _datasets(group: h5py.Group, prefix: str, seen: set[object]) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield the numeric datasets below a group. Unlike h5py's own walk, this follows NeXus's links to its data."""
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
    """Return the name of the volume that a NeXus file gives as its default."""
    name = ""
    for _ in range(5):
        attributes = file[name or "/"].attrs
        name += "/" + text_of(attributes.get("signal", attributes.get("default")))
        if name.endswith("/") or (member := file.get(name)) is None:
            return None
        if isinstance(member, h5py.Dataset):
            return name if member.ndim >= 3 else None
    return None


def _plain_offset(dataset: h5py.Dataset) -> int | None:
    """Return where the voxels begin if they are one run of ordinary numbers, which we read without h5py's lock."""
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


def _sources(data: Path, dataset: h5py.Dataset) -> list[Path]:
    """List the files behind a virtual dataset. HDF5 would silently read a missing one as zeros."""
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else set()
    files = []
    for name in sorted(names - {"."}):
        if "%" not in name:
            places = (data.parent / name, data.parent / Path(name).name)
            if (found := next((place for place in places if place.is_file()), None)) is None:
                raise FaithError(f"{data} takes voxels from {name}, which is missing. Put it beside the file.")
            files.append(found)
    return files
