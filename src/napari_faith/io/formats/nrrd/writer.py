"""Masks as NRRD."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_faith.inputs.labels import Label
from napari_faith.io.metadata.geometry import MASK_KEY, SCAN_UNIT_KEY, ascii_unit, to_xyz
from napari_faith.io.metadata.headers import numbers_text
from napari_faith.io.metadata.legend import slicer_fields
from napari_faith.io.voxels.deflate import write_deflated
from napari_faith.typing import Doubles, DType, Voxels
from napari_faith.volume import Geometry
from napari_faith.volume.units import in_millimetres

_TYPES = {"uint8": "unsigned char", "uint16": "unsigned short", "uint32": "unsigned int", "float32": "float"}


def write(
    path: Path,
    slices: Iterator[Voxels],
    shape: Sequence[int],
    dtype: DType,
    geometry: Geometry,
    legend: Sequence[Label] = (),
) -> None:
    stored = in_millimetres(geometry)
    steps, origin = to_xyz(stored)
    lines = [
        "NRRD0004",
        f"type: {_TYPES[dtype.name]}",
        *["endian: little"] * (dtype.itemsize > 1),
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {' '.join(str(n) for n in shape[::-1])}",
        f"space directions: {' '.join(_vector(step) for step in steps.T)}",
        "kinds: domain domain domain",
        "encoding: gzip",
        f"space origin: {_vector(origin)}",
        *(["space units:" + f' "{ascii_unit(stored.unit)}"' * 3] if stored.unit else []),
        *([f"{SCAN_UNIT_KEY}:={ascii_unit(geometry.unit)}"] if geometry.unit and geometry.unit != stored.unit else []),
        f"{MASK_KEY}:=1",
        *(f"{key}:={value}" for key, value in (slicer_fields(legend, shape) if legend else {}).items()),
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        write_deflated(file, (image.data for image in slices), "gzip")


def _vector(values: Doubles) -> str:
    return f"({numbers_text(values, ',')})"
