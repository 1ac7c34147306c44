"""NRRD: .nrrd, and .nhdr beside its data. pynrrd parses the vectors, but would load the voxels whole."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.labels import Label
from napari_faith.inputs.limits import MAX_HEADER_BYTES
from napari_faith.inputs.text import read_text
from napari_faith.io.checks import check_file_size, check_shape, damaged
from napari_faith.io.metadata.axes import AxisRoles, assign_axes, guess_axes
from napari_faith.io.metadata.geometry import ascii_unit, from_xyz, to_xyz
from napari_faith.io.metadata.headers import HeaderFields, data_file, numbers_text, read_attached
from napari_faith.io.metadata.legend import slicer_fields
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.io.voxels.deflate import write_deflated
from napari_faith.io.voxels.packed import PackedArray
from napari_faith.io.voxels.slice_files import listed_names, raw_slices
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.typing import Doubles, DType, Mask
from napari_faith.volume import Geometry, Volume

_SPELLINGS = {
    "i1": "int8, int8_t, signed char",
    "u1": "uint8, uint8_t, uchar, unsigned char",
    "i2": "int16, int16_t, short, short int, signed short, signed short int",
    "u2": "uint16, uint16_t, ushort, unsigned short, unsigned short int",
    "i4": "int32, int32_t, int, signed int",
    "u4": "uint32, uint32_t, uint, unsigned int",
    "i8": "int64, int64_t, long long, long long int, signed long long, signed long long int",
    "u8": "uint64, uint64_t, ulonglong, unsigned long long, unsigned long long int",
    "f4": "float",
    "f8": "double",
}
_TYPES = {word: code for code, words in _SPELLINGS.items() for word in words.split(", ")}
_CODECS = {"raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_CODECS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_GEOMETRY_KEYS = ("space", "space directions", "space origin", "kinds")
_MASK_KEY = "napari_faith_mask"


def read(path: Path, options: OpenOptions) -> Volume:
    if path.suffix.lower() == ".nhdr":
        text, end = read_text(path, limit=MAX_HEADER_BYTES), 0
    else:
        text, end = read_attached(path, rb"\r?\n\r?\n")
    lines = [line.strip() for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines or not lines[0].startswith("NRRD"):
        raise damaged(path, "it does not begin with NRRD")
    fields = HeaderFields(path, (line.partition(":")[::2] for line in lines))
    shape = check_shape(path, fields.integers("sizes", fields.integer("dimension"))[::-1])
    header = _parse_geometry(fields)
    axes = _axes(header, shape, options)
    roles = assign_axes(axes, shape, options)
    codec = fields.choice("encoding", _CODECS)
    dtype = np.dtype(fields.choice("type", _TYPES))
    if dtype.itemsize > 1 and codec != "text":
        dtype = np.dtype(fields.choice("endian", {"little": "<", "big": ">"}) + dtype.str[1:])

    array: BoxReader
    name = fields.get("data file") if end else fields.text("data file")
    last = max((n for n, line in enumerate(lines) if re.match(r"data ?file", line, re.IGNORECASE)), default=0)
    if name and (names := listed_names(path, name, lines[last + 1 :])) is not None:
        if codec != "raw" or fields.integer("line skip", 0):
            raise FaithError(f"{path} lists slice files that are not plain raw data. Save it as one .nrrd.")
        array = raw_slices(path, names, shape, dtype, fields.integer("byte skip", 0))
        files = tuple(plane.path for plane in array.planes)
    else:
        data, start = (data_file(path, name), 0) if name else (path, end)
        array, files = _array(data, start, fields, shape, dtype, codec, roles), (data,)
    return Volume(array, _geometry(header, fields, axes), files=files, is_mask=_MASK_KEY in fields)


def _parse_geometry(fields: HeaderFields) -> Mapping[str, Any]:
    import nrrd

    lines = [f"{key}: {fields.text(key)}" for key in _GEOMETRY_KEYS if key in fields]
    # pynrrd splits at spaces, which hand-written headers have inside their vectors.
    lines = [re.sub(r"\([^()]*\)", lambda vector: "".join(vector[0].split()), line) for line in lines]
    try:
        header: Mapping[str, Any] = nrrd.read_header(["NRRD0005", *lines])
    except (nrrd.NRRDError, ValueError, IndexError) as error:
        raise damaged(fields.path, f"its space directions or origin are not vectors ({error})") from None
    return header


def _axes(header: Mapping[str, Any], shape: Sequence[int], options: OpenOptions) -> str:
    kinds = [str(kind).lower() for kind in header.get("kinds", ())]
    if len(directions := header.get("space directions", ())) == len(shape):
        spatial = [row is not None and bool(np.isfinite(row).all()) for row in directions]
    elif len(directions):
        raise damaged(options.path, f"it has {len(directions)} space directions for {len(shape)} axes")
    else:
        spatial = [kind in ("domain", "space") for kind in kinds]
    if len(spatial) != len(shape) or sum(spatial) not in (2, 3):
        return guess_axes(shape, options)
    names = iter("xyz")
    others = ["t" if kinds[axis : axis + 1] == ["time"] else "c" for axis in range(len(shape))]
    return "".join(next(names) if s else other for s, other in zip(spatial, others, strict=True))[::-1]


def _array(
    data: Path, start: int, fields: HeaderFields, shape: Sequence[int], dtype: DType, codec: str, roles: AxisRoles
) -> RawArray:
    with data.open("rb") as file:
        file.seek(start)
        for _ in range(fields.integer("line skip", 0)):
            if not file.readline(MAX_HEADER_BYTES) or file.tell() > start + MAX_HEADER_BYTES:
                raise damaged(data, "it has fewer lines than its header says to skip")
        start = file.tell()
    skip = fields.integer("byte skip", 0)
    if codec == "text":
        return PackedArray(data, shape, dtype, codec, start=start + max(skip, 0), roles=roles)
    if codec != "raw":
        return PackedArray(data, shape, dtype, codec, start=start, skip=max(skip, 0), roles=roles)
    start = max(data.stat().st_size - math.prod(shape) * dtype.itemsize, start) if skip == -1 else start + skip
    check_file_size(data, shape, dtype, start, source=fields.path.name, slack=2)
    return RawArray(data, shape, dtype, start, roles=roles)


def _geometry(header: Mapping[str, Any], fields: HeaderFields, axes: str) -> Geometry:
    stored = [axes[::-1].index(name) for name in "xyz" if name in axes]
    steps, origin = np.eye(3), np.zeros(3)
    if "space directions" in header:
        for column, axis in enumerate(stored):
            vector = np.array(header["space directions"][axis], float).ravel()[:3]
            steps[: len(vector), column] = vector
        if len(stored) == 2 and np.abs(steps).max() < 1e30:
            normal = np.cross(steps[:, 0], steps[:, 1])
            steps[:, 2] = normal / (np.linalg.norm(normal) or 1)
    elif "spacings" in fields:
        known = HeaderFields(fields.path, [("spacings", re.sub("(?i)nan", "1", fields.text("spacings")))])
        spacings = known.reals("spacings", len(axes))
        steps[range(len(stored)), range(len(stored))] = [spacings[axis] for axis in stored]
    corner = np.array(header.get("space origin", ()), float).ravel()[:3]
    origin[: len(corner)] = corner
    space = str(header.get("space", "")).lower()
    to_lps = np.ones(3)
    if space.startswith(("right-anterior", "ras")):
        to_lps[:2] = -1
    elif space.startswith(("left-anterior", "las")):
        to_lps[1] = -1
    units = re.findall(r'[^"\s][^"]*', fields.get(fields.first_of("space units", "units")) or "")
    return from_xyz(steps * to_lps[:, None], origin * to_lps, units[0] if units else None)


def write(
    path: Path, slices: Iterator[Mask], shape: Sequence[int], geometry: Geometry, legend: Sequence[Label] = ()
) -> None:
    steps, origin = to_xyz(geometry)
    lines = [
        "NRRD0004",
        "type: unsigned char",
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {' '.join(str(n) for n in shape[::-1])}",
        f"space directions: {' '.join(_vector(step) for step in steps.T)}",
        "kinds: domain domain domain",
        "encoding: gzip",
        f"space origin: {_vector(origin)}",
        *(["space units:" + f' "{ascii_unit(geometry.unit)}"' * 3] if geometry.unit else []),
        f"{_MASK_KEY}:=1",
        *(f"{key}:={value}" for key, value in (slicer_fields(legend, shape) if legend else {}).items()),
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        write_deflated(file, (image.data for image in slices), "gzip")


def _vector(values: Doubles) -> str:
    return f"({numbers_text(values, ',')})"
