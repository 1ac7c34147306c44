"""The flags that say how to open a scan, shared by every command that takes one."""

import argparse
import os
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_faith.volume import Volume

VOLUME_OPTIONS = (
    "channel",
    "series",
    "dataset",
    "time",
    "shape",
    "dtype",
    "byte_order",
    "offset",
    "spacing",
    "unit",
    "flip",
)


def add_volume_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("opening the scan")
    group.add_argument("--channel", type=_number_or_name, help="which channel, by number from 0 or by name")
    group.add_argument("--series", type=_number_or_name, help="which series of a DICOM folder or a TIFF")
    group.add_argument("--dataset", metavar="PATH", help="which dataset of an HDF5 file or a Zarr group")
    group.add_argument("--time", type=int, metavar="N", help="which time point, from 0")
    group.add_argument(
        "--spacing",
        type=_spacing,
        metavar="Z,Y,X",
        help="the voxel size, or one number, instead of the file's",
    )
    group.add_argument("--unit", help="the unit of the voxel size, such as mm or um")
    group.add_argument("--flip", choices=("z", "y", "x"), help="mirror it in space; voxel indices stay as they are")
    raw = parser.add_argument_group("bare raw data")
    raw.add_argument("--shape", type=_shape, metavar="Z,Y,X", help="slices, rows and columns")
    raw.add_argument("--dtype", metavar="TYPE", help="uint8, uint16, int16, float32, ...")
    raw.add_argument("--byte-order", choices=("little", "big"), help="little by default")
    raw.add_argument("--offset", type=int, metavar="BYTES", help="bytes before the first voxel")


def open_from_args(path: str | os.PathLike[str], args: argparse.Namespace) -> "Volume":
    from napari_faith.io import open_volume

    return open_volume(path, **{name: getattr(args, name) for name in VOLUME_OPTIONS})


def _number_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch(r"0|[1-9][0-9]{0,17}", text) else text


def _shape(text: str) -> tuple[int, ...]:
    parts = re.split(r"\s*[,x×]\s*|\s+", text.strip())
    if len(parts) != 3 or not all(part.isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"give three whole numbers, as in 400,512,512, not {text!r}")
    return tuple(map(int, parts))


def _spacing(text: str) -> float | tuple[float, ...]:
    try:
        steps = tuple(float(part) for part in re.split(r"\s*[,x×]\s*|\s+", text.strip()))
    except ValueError:
        steps = ()
    if len(steps) not in (1, 3):
        raise argparse.ArgumentTypeError(f"give one number or three, as in 1.5,0.4,0.4, not {text!r}")
    return steps[0] if len(steps) == 1 else steps
