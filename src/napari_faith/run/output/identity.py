"""An identity tells whether a scan is still the same, without reading all of it."""

import hashlib
import heapq
import json
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from napari_faith.errors import FaithError, HopelessRun
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.typing import Json
from napari_faith.volume import Volume

#: What file browsers leave in folders.
LITTER = frozenset({".DS_Store", "Thumbs.db", "desktop.ini"})

_SAMPLED_FILES = 16
_SAMPLE_BYTES = 2**16


def identify(volume: Volume) -> Json:
    """Describe a scan as plain JSON data. `files` is None for an array that was not opened from files."""
    identity = {
        **whereabouts(volume),
        "shape": volume.shape,
        "dtype": volume.dtype.name,
        "geometry": asdict(volume.geometry),
        "files": _describe(volume.files) if volume.files else None,
    }
    return _as_json(identity)


def changed_input() -> HopelessRun:
    return HopelessRun("The input changed while it was being read. Run again once it is complete.")


def whereabouts(volume: Volume) -> Json:
    """Return the path and the options that open a scan again."""
    return _as_json({"path": volume.path and str(volume.path.absolute()), "options": volume.options})


def input_paths(volume: Volume) -> list[Path]:
    """List all that the voxels are known to come from, also for an array that the caller opened."""
    places: list[object] = [volume.path, *volume.files]
    for array in _arrays_behind(volume.array):
        places += [
            array.path if isinstance(array, BoxReader) else None,
            getattr(array, "filename", None),  # a memory map
            *(getattr(getattr(array, "store", None), name, None) for name in ("root", "path")),  # Zarr
            getattr(getattr(array, "file", None), "filename", None),  # HDF5
        ]
    return [Path(place) for place in places if isinstance(place, str | Path)]


def _arrays_behind(array: object) -> Iterator[object]:
    yield array
    # Dask keeps an array that it wraps in a layer of its own. A slice of `Volume.data` names its `whole`.
    for layer in getattr(getattr(array, "dask", None), "layers", {}).values():
        if layer.is_materialized() and len(layer) == 1:
            yield from (getattr(value, "whole", value) for value in layer.values())


def content_of(identity: Json) -> list[object]:
    """Return the part of an identity that a copy of the scan shares."""
    files = identity["files"]
    return [identity["shape"], (files["bytes"], files["sample"]) if files else identity["dtype"]]


def _as_json(entries: Json) -> Json:
    plain: Json = json.loads(json.dumps(entries, default=_plain))
    return plain


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _describe(roots: tuple[Path, ...]) -> Json:
    """Hash some bytes of the files as a `sample`, which survives copying, and all names and times as a `stamp`."""
    count = size = stamp = 0
    # Where the slices in a folder are listed, what else the user keeps there does not matter.
    homes = {root.parent for root in roots}

    def listed() -> Iterator[tuple[bytes, Path, int]]:
        nonlocal count, size, stamp
        for root in roots:
            for name, file in () if root in homes else _files(root):
                status = file.stat()
                count, size = count + 1, size + status.st_size
                # A sum, as folders are listed in no fixed order and may be too large to sort.
                stamp += int.from_bytes(_hash(f"{name} {status.st_size} {status.st_mtime_ns}"))
                yield _hash(name), file, status.st_size

    try:
        samples = sorted(_sample(file, length) for _, file, length in heapq.nsmallest(_SAMPLED_FILES, listed()))
    except OSError as error:
        raise FaithError(f"Cannot read {error.filename}: {error.strerror}. Open the scan again.") from None
    sample = hashlib.sha256(b"".join(samples)).hexdigest()[:32]
    return {"count": count, "bytes": size, "sample": sample, "stamp": f"{stamp % 2**128:032x}"}


def _files(root: Path) -> Iterator[tuple[str, Path]]:
    if not root.is_dir():
        yield root.name, root
    for folder, _, names in os.walk(root):
        files = (Path(folder, name) for name in names if name not in LITTER)
        yield from ((file.relative_to(root).as_posix(), file) for file in files if file.is_file())


def _hash(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="backslashreplace")).digest()


def _sample(path: Path, length: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for quarter in range(5):
            file.seek(max(length - _SAMPLE_BYTES, 0) * quarter // 4)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()
