"""`faith demo`: the whole job on a generated scan, in a window if there can be one."""

import argparse
import io
import os
import sys
from itertools import count
from pathlib import Path

from napari_faith.cli import Commands
from napari_faith.errors import FaithError


def add_parser(commands: Commands) -> None:
    text = "try FAITH on a generated scan"
    parser = commands.add_parser("demo", help=text, description=f"{text}: in napari, or into files with no display.")
    parser.add_argument("--headless", action="store_true", help="write files even if there is a display")
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="a new folder; implies --headless")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if not (args.headless or args.output) and _has_display():
        from napari_faith.gui.launch import open_demo

        try:
            return open_demo()
        except FaithError as error:
            print(f"faith: warning: {error} Writing the demo to files instead.", file=sys.stderr)
    return _write_files(args.output or _unused_folder())


def _has_display() -> bool:
    if sys.platform in ("win32", "darwin"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def _unused_folder() -> Path:
    import tempfile

    home = Path.cwd() if os.access(".", os.W_OK) else Path(tempfile.gettempdir())
    folders = (home / (f"faith-demo-{number}" if number > 1 else "faith-demo") for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def _write_files(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FaithError(f"{folder} already exists and is not an empty folder. Choose another name.")

    import tifffile

    from napari_faith.demo import demo_scan
    from napari_faith.io import open_volume
    from napari_faith.io.seeds import write_seeds
    from napari_faith.run import segment
    from napari_faith.system.atomic import write_whole
    from napari_faith.training import train

    demo = demo_scan()
    folder.mkdir(parents=True, exist_ok=True)
    z, y, x = demo.volume.spacing
    metadata = {"axes": "ZYX", "spacing": z, "unit": demo.volume.unit}
    grey = demo.volume.array[:]
    tiff = io.BytesIO()  # NumPy, which would write to a file, does not say why it failed
    tifffile.imwrite(tiff, grey, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)
    write_whole(folder / "scan.tif", tiff.getvalue())
    write_seeds(folder / "seeds.csv", demo.include, demo.exclude)
    scan = open_volume(folder / "scan.tif")
    model = train(scan, demo.include, demo.exclude, threshold=demo.threshold)
    model.save(folder / "model.json")
    print(segment(scan, model, folder / "mask.tif", picture=folder / "before-after.png").summary())
    print(f"Before and after: {folder / 'before-after.png'}")
    print(f"The scan, its seeds and the model (threshold {demo.threshold:g}) are in {folder} too.")
