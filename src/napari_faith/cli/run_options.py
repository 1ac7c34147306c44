"""Several commands share these flags, and the progress bar."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from napari_faith.inputs.boxes import SYNTAX
from napari_faith.steps import all_options

#: The flags that change only how a result is made, by their names in `segment`.
CONDITIONS = ("workers", "scheduler", "memory_limit", "overwrite")
#: How the flag of a step's option is read, by the type of its default.
_KINDS: dict[type, dict[str, Any]] = {
    bool: {"action": "store_true"},
    int: {"type": int, "metavar": "VOXELS"},
    float: {"type": float, "metavar": "NUMBER"},
    str: {"metavar": "MATERIAL"},
    tuple: {"action": "append", "metavar": "Z,Y,X"},
}


def add_run_options(parser: argparse.ArgumentParser, *, with_model: bool) -> None:
    add = parser.add_argument
    formats = ".zarr, .tif, .nrrd, .nii.gz, .mha, .mhd, .h5, .vgi, or no suffix for a folder of slices"
    add("-o", "--output", required=True, metavar="MASK", help=f"where to write the mask: {formats}")
    add("--overwrite", action="store_true", help="replace a mask that exists, once the new one is whole")
    add("--roi", metavar=SYNTAX, help="only this box of voxels; the mask has its shape")
    add("--value", type=int, metavar="V", help="what foreground is stored as: 1 by default, or 255 for Fiji")
    add = parser.add_argument_group("clean-up").add_argument
    for one in all_options(with_model=with_model):
        text = one.help.replace("%", "%%") + " Repeat it for more." * isinstance(one.default, tuple)
        add(f"--{one.name.replace('_', '-')}", help=text, **_KINDS[type(one.default)])
    add_resources(parser, "blocks worked on at once; by default one per core")


def add_resources(parser: argparse.ArgumentParser, workers: str = "threads; by default one per core, up to 4") -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--workers", type=int, metavar="N", help=workers)
    add("--memory-limit", metavar="SIZE", help="per process, such as 2GB; by default half of what there is")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")


def mask_options(*, with_model: bool) -> list[str]:
    """List the flags that change the mask."""
    return ["roi", "value", *(one.name for one in all_options(with_model=with_model)), *["match_grey"] * with_model]


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the flags `names` that the user set, with their values."""
    values = {name: getattr(args, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


@contextmanager
def progress_bar(title: str, *, resumes: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a progress callback whose bar starts at its first call: after the checks, where a resumed run stands."""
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
