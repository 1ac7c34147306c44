"""These checks refuse files that cannot be read, and outputs that may not be written."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_faith.errors import FaithError, WouldOverwrite, warn
from napari_faith.inputs.limits import MAX_AXIS_LENGTH, MAX_DECODED_BYTES, MAX_VOXELS
from napari_faith.inputs.text import shape_text
from napari_faith.typing import DType


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong: on damaged input, format libraries raise every type there is."""
    try:
        yield
    except (FaithError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise FaithError(f"{error.filename or path} is missing. Put it back, or check the name.") from error
    except PermissionError as error:
        raise FaithError(f"You may not read {error.filename or path}. Check its permissions.") from error
    except Exception as error:
        raise damaged(path, str(error)[:300].rstrip(".") or type(error).__name__) from error


def damaged(path: Path, cause: str) -> FaithError:
    return FaithError(f"Cannot read {path}: {cause}. If the file is damaged, copy or export it again.")


def truncated(path: Path) -> FaithError:
    return FaithError(f"{path} is truncated: it ends before its last voxel. Copy or export it again.")


def check_shape(path: Path, shape: Sequence[int]) -> tuple[int, ...]:
    shape = tuple(int(n) for n in shape)
    if not all(1 <= n <= MAX_AXIS_LENGTH for n in shape) or math.prod(shape) > MAX_VOXELS:
        raise FaithError(
            f"{path} claims {shape_text(shape)} voxels. The limits are 1 to {MAX_AXIS_LENGTH:,} along an axis, "
            f"and {MAX_VOXELS:.0e} in all. Check its header."
        )
    return shape


def check_dtype(path: Path, dtype: DTypeLike) -> DType:
    checked: DType = np.dtype(dtype)
    if checked.kind not in "buif" or checked.itemsize > 8:
        raise FaithError(f"{path} holds values of type {checked}. Export it as integers or real numbers.")
    return checked


def check_decoded(path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse a slice, tile or chunk that is too large to decode whole."""
    if math.prod(shape) * np.dtype(dtype).itemsize > MAX_DECODED_BYTES:
        raise FaithError(
            f"{path} is stored in pieces of {shape_text(shape)} voxels, each of which must be decoded whole, and the "
            f"limit is {MAX_DECODED_BYTES // 2**30} GiB. Save it uncompressed or in smaller chunks."
        )


def check_file_size(
    path: Path, shape: Sequence[int], dtype: DTypeLike, offset: int, *, source: str = "its header", slack: int = 0
) -> None:
    """Refuse a file that is shorter than `source` says, or over `slack` bytes longer."""
    dtype = np.dtype(dtype)
    needed, found = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if offset < 0:
        raise damaged(path, f"{source} puts the voxels before the start of the file")
    if not needed <= found <= needed + slack:
        start = f" after {offset:,} bytes of header" if offset else ""
        remedy = "It may be truncated: copy it again, or check" if found < needed else "Check"
        raise FaithError(
            f"{path} has {found:,} bytes, but by {source} it should have {needed:,}: {shape_text(shape)} voxels of "
            f"{dtype.name}{start}. {remedy} the size and the type."
        )


def is_descending(greys: Sequence[int]) -> bool:
    """Return whether a palette is the whole grey scale, reversed."""
    return list(greys) == list(range(255, -1, -1))


def warn_of_inversion(path: Path) -> None:
    warn(
        f"{path.name} shows its higher stored values darker. Programs differ in whether they read such values as "
        "stored or as shown, so look at the scan before you reuse a threshold."
    )


def already_exists(path: Path) -> WouldOverwrite:
    return WouldOverwrite(f"{path} already exists.", "Choose another name, or replace it with --overwrite.")


def check_output_file(output: Path, inputs: Iterable[Path], *, overwrite: bool) -> None:
    if not output.parent.is_dir():
        raise FaithError(f"The folder {output.parent} does not exist. Create it, or choose another output.")
    if output.is_dir():
        raise FaithError(f"{output} is a folder. Name a file instead.")
    if output.exists():
        if any(path.exists() and output.samefile(path) for path in inputs):
            raise FaithError(f"The output {output} is one of the inputs. Choose another name.")
        if not overwrite:
            raise already_exists(output)
