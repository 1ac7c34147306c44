"""The flags that `faith segment` and `faith clean` share, and the progress bar of every command."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from napari_faith.inputs.boxes import SYNTAX

#: The flags that change the mask, and those that change only how it is made, by their names in `segment`.
MASK_OPTIONS = ("roi", "min_size", "largest", "fill_holes", "keep", "drop", "drop_border", "solid", "value")
CONDITIONS = ("workers", "scheduler", "memory_limit", "overwrite")


def add_run_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Returns the group of the clean-up's flags."""
    add = parser.add_argument
    formats = ".zarr, .tif, .nrrd, .nii.gz, .mha, .mhd, .h5, .vgi, or no suffix for a folder of slices"
    add("-o", "--output", required=True, metavar="MASK", help=f"where to write the mask: {formats}")
    add("--overwrite", action="store_true", help="replace a mask that exists, once the new one is whole")
    add("--roi", metavar=SYNTAX, help="only this box of voxels; the mask has its shape")
    add("--value", type=int, metavar="V", help="what foreground is stored as: 1 by default, or 255 for Fiji")

    steps = parser.add_argument_group("clean-up")
    add = steps.add_argument
    add("--keep", action="append", metavar="Z,Y,X", help="keep just the part under this voxel; repeat it for more")
    add("--drop", action="append", metavar="Z,Y,X", help="drop the part under this voxel; repeat it for more")
    add("--drop-border", action="store_true", help="drop the parts that touch the border, such as the air around")
    add("--min-size", type=int, metavar="VOXELS", help="drop parts of fewer voxels")
    add("--largest", action="store_true", help="keep only the largest part")
    add("--fill-holes", type=int, metavar="VOXELS", help="fill enclosed holes of up to this many voxels")
    add("--solid", type=int, metavar="VOXELS", help="close openings up to this wide, and fill what lies behind them")

    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=int, metavar="N", help="blocks worked on at once; by default one per core")
    add("--memory-limit", metavar="SIZE", help="per process, such as 2GB; by default half of what there is")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    return steps


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the flags `names` that the user set."""
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


@contextmanager
def progress_bar(title: str, *, resumes: bool = True) -> Iterator[Callable[[int, int], None]]:
    """The bar starts with the first call: after the input is checked, and where a resumed run stands."""
    from tqdm import tqdm

    bar = None
    with ExitStack() as stack:

        def progress(done: int, total: int) -> None:
            nonlocal bar
            if bar is None:
                bar = tqdm(
                    desc=title,
                    total=total,
                    initial=done,
                    bar_format="{l_bar}{bar}| {elapsed} so far, {remaining} to go",
                    mininterval=0.1 if sys.stderr.isatty() else 30,  # a job's log should stay short
                    miniters=0,
                    leave=resumes,
                    delay=0 if resumes else 0.5,
                    smoothing=0,  # blocks finish in bursts, so only the average rate means anything
                )
                stack.enter_context(bar)
            bar.update(done - bar.n)

        try:
            yield progress
        except KeyboardInterrupt:
            if bar is not None and resumes:
                stack.close()
                print("The finished blocks are kept: run the same command again to resume.", file=sys.stderr)
            raise
