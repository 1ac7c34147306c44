"""`faith info`: show what a scan's header says."""

import argparse
import json
import math
from collections.abc import Iterable

from napari_faith.cli import Commands
from napari_faith.cli.options import add_volume_options, open_from_args


def add_parser(commands: Commands) -> None:
    text = "Show the shape, type and voxel size of a scan."
    parser = commands.add_parser("info", help="show the shape, type and voxel size of a scan", description=text)
    parser.add_argument("volume", metavar="VOLUME", help="a scan: a file, or a folder of slices")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    add_volume_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    volume = open_from_args(args.volume, args)
    geometry = volume.geometry
    if args.json:
        facts = {
            "shape": volume.shape,
            "dtype": volume.dtype.name,
            "spacing": geometry.spacing,
            "unit": geometry.unit,
            "origin": geometry.origin,
            "direction": geometry.direction,
            "oriented": volume.is_oriented,
        }
        print(json.dumps(facts))
        return
    unit = geometry.unit or "(no unit given)"
    extent = (n * step for n, step in zip(volume.shape, geometry.spacing, strict=True))
    rows = {
        "shape": f"{' x '.join(map(str, volume.shape))} voxels (z, y, x)",
        "type": volume.dtype.name,
        "size": _size(math.prod(volume.shape) * volume.dtype.itemsize),
        "spacing": f"{_numbers(geometry.spacing, ' x ')} {unit}",
        "extent": f"{_numbers(extent, ' x ')} {unit}",
        "origin": _numbers(geometry.origin, ", "),
    }
    if geometry.direction != type(geometry)().direction:
        rows["direction"] = "; ".join(_numbers((round(v, 6) + 0.0 for v in row), ", ") for row in geometry.direction)
    if not volume.is_oriented and not volume.is_mask:
        rows["mirrored"] = "unknown: handedness is a guess. If a surface comes out as a mirror image, give --flip z."
    for name, value in rows.items():
        print(f"{name:<10}{value}")


def _numbers(values: Iterable[float], separator: str) -> str:
    return separator.join(f"{value:.6g}" for value in values)


def _size(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 5)
    return f"{count / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
