"""NRRD and MetaImage headers that name one raw file for each slice."""

import re
from collections.abc import Sequence
from pathlib import Path

from napari_faith.inputs.limits import MAX_SLICE_FILES
from napari_faith.io.checks import check_file_size, damaged
from napari_faith.io.metadata.headers import data_file
from napari_faith.io.voxels.planes import PlaneStack, RawPlane
from napari_faith.typing import DType

_PATTERN = re.compile(r"([^%]*%0?\d?[di][^%]*?)\s+(-?\d{1,9})\s+(-?\d{1,9})(?:\s+(-?[1-9]\d{0,8}))?(?:\s+\d)?")


def listed_names(header: Path, field: str, following: Sequence[str]) -> list[str] | None:
    """Expand a header's "LIST" or "slice%03d.raw first last step" into file names. A plain name gives None."""
    if re.fullmatch(r"LIST(\s+\dD?)?", field, re.IGNORECASE):
        return [line.strip() for line in following if line.strip()]
    if not (match := _PATTERN.fullmatch(field)):
        return None
    step = int(match[4] or 1)
    numbers = range(int(match[2]), int(match[3]) + (1 if step > 0 else -1), step)
    if len(numbers) > MAX_SLICE_FILES:
        raise damaged(header, f"it names {len(numbers):,} slice files, and the limit is {MAX_SLICE_FILES:,}")
    return [match[1] % number for number in numbers]


def raw_slices(header: Path, names: Sequence[str], shape: Sequence[int], dtype: DType, skip: int) -> PlaneStack:
    """Stack one raw file for each slice. `skip` is the bytes before each slice, or -1 if each ends its file."""
    if len(shape) != 3 or len(names) != shape[0]:
        raise damaged(header, f"it names {len(names)} data files, which is not one for each slice")
    row = shape[2] * dtype.itemsize
    planes = []
    for name in names:
        file = data_file(header, name, may_be_renamed=False)
        start = max(file.stat().st_size - shape[1] * row, 0) if skip == -1 else skip
        check_file_size(file, shape[1:], dtype, start, source=header.name)
        planes.append(RawPlane(file, start, dtype, (row, dtype.itemsize)))
    return PlaneStack(header, planes, shape[1:], dtype)
