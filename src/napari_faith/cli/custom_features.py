"""`--import FILE`: run a user's Python file, so that it can register features."""

import argparse
import runpy
from pathlib import Path

from napari_faith.errors import FaithError


def add_import_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        default=[],
        type=Path,
        metavar="FILE.py",
        help="run this file first, to register custom features",
    )


def run_imports(args: argparse.Namespace) -> None:
    for path in args.imports:
        try:
            runpy.run_path(str(path))
        except Exception as error:
            raise FaithError(f"Cannot import {path}: {type(error).__name__}: {error}") from error
