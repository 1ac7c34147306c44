"""`faith mesh`: write the surface of a mask."""

import argparse

from napari_faith.cli import Commands
from napari_faith.cli.volume_options import add_volume_options, open_from_args


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "mesh",
        help="write the surface of a mask as STL, PLY or OBJ",
        description="Write the watertight surface of a mask, in its physical units and at its place.",
    )
    parser.add_argument("mask", metavar="MASK", help="a volume in which every value but 0 is foreground")
    parser.add_argument("--label", type=int, metavar="N", help="of a label map, take only this value")
    parser.add_argument("-o", "--output", required=True, metavar="SURFACE", help="a .stl, .ply or .obj file")
    parser.add_argument(
        "--smooth",
        type=int,
        default=0,
        metavar="N",
        help="passes of smoothing: none by default, 5 suits most",
    )
    parser.add_argument("--to-unit", metavar="UNIT", help="convert to this unit; printers and 3D Slicer expect mm")
    parser.add_argument("--workers", type=int, metavar="N", help="threads; by default one per core, up to 4")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_volume_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from tqdm import tqdm

    from napari_faith.surface import mesh

    mask = open_from_args(args.mask, args)
    with tqdm(desc="Meshing", unit="block", disable=None, leave=False, delay=0.5) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        surface = mesh(
            mask,
            args.output,
            label=args.label,
            smooth=args.smooth,
            to_unit=args.to_unit,
            workers=args.workers,
            progress=progress,
            overwrite=args.overwrite,
        )
    print(surface.summary())
