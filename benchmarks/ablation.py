"""What each part of the guided method is worth: the quality benchmark, with one part taken out or changed.

Run it as `python -m benchmarks.ablation`. It prints a Markdown table, each cell of which sums up all scans.
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.quality_measures import Measures
from benchmarks.quality_peers import METHODS
from benchmarks.quality_scans import SCANS, blurred
from benchmarks.quality_user import CLICKS, typical
from napari_faith.compiler import kernel
from napari_faith.features import relief
from napari_faith.model import drawing, mends, sealing
from napari_faith.training import inspection
from napari_faith.training.guided import clicks, finding, fitting, thickness

_fit, _hinge = fitting.fit, finding.fit_hinge


def draft_alone(*args, start, **options):
    return _hinge(*args, start=None, **options) if start is None else start


def drawn(**changes):
    def fit(*args):
        result = _fit(*args)
        return result._replace(drawing=replace(result.drawing, **changes))

    return patch.object(fitting, "fit", fit)


def mended(columns):
    def fit(*args):
        result = _fit(*args)
        result.mends[-1][:, columns] = 0
        return result

    return patch.object(fitting, "fit", fit)


@contextmanager
def fibres_like_walls():
    """The number is part of two kernels, which must be traced again."""
    with (
        patch.object(relief, "FIBRE_CREST", relief.WALL_CREST),
        patch.object(relief, "_store", kernel(relief._store.__wrapped__)),
        patch.object(drawing, "_sift", kernel(drawing._sift.__wrapped__)),
    ):
        yield


def having(module, **values) -> Callable[[], AbstractContextManager]:
    return partial(patch.multiple, module, **values)


VARIANTS: dict[str, Callable[[], AbstractContextManager]] = {
    "The default": nullcontext,
    "Find: the draft alone": having(finding, fit_hinge=draft_alone),
    "Find: anchors cost a quarter": having(finding, ANCHOR_COST=finding.ANCHOR_COST / 4),
    "Find: anchors cost fourfold": having(finding, ANCHOR_COST=finding.ANCHOR_COST * 4),
    "Find: neither neighbours nor variants": having(fitting, NEIGHBOURS=0),
    "Find: no variants": having(clicks, VARIED=0),
    "Find: K is always 7": having(thickness, SIZES=(7,)),
    "Mend: none": partial(mended, slice(None)),
    "Mend: never past the drawing": partial(mended, mends.OPENS),
    "Draw: all that is found": partial(drawn, crest=1e30),
    "Draw: no sharpening": having(relief, GAIN=0),
    "Draw: blur not measured": having(inspection, measure_blur=lambda *_: None),
    "Draw: fibres like walls": fibres_like_walls,
    "Draw: in even ground too": having(fitting, EVEN=0),
    "Draw: all is thin": partial(drawn, resolved=0.0, growth=1),
    "Seal: no growth": partial(drawn, growth=0),
    "Seal: growth with no leeway limit": having(fitting, LEEWAY=1e9),
    "Seal: specks stay": having(sealing, _drop_specks=lambda *_: None),
    "Seal: no plugs": having(drawing, PLUG=1e9),
    "Seal: plugs of any brightness": having(drawing, PLUG=0),
}


def summary(few: Measures, many: Measures, at_first: np.ndarray) -> list[str]:
    """Each measure holds one value for each scan."""
    return [
        *(f"{100 * np.mean(some.gross / at_first):.2f}" for some in (few, many)),
        f"{np.mean(many.repair):.3f}",
        f"{np.mean(np.abs(many.volume)):.1f}",
        f"{np.nansum(many.leaks):,.0f}",
        f"{np.sum(many.specks):,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS), metavar="NAME")
    parser.add_argument("--users", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="another seed generates other scans of each kind")
    parser.add_argument("--real", nargs=2, action="append", metavar=("FILE", "THRESHOLD"), help="blur and use these")
    parser.add_argument("--clicks", type=int, choices=CLICKS[1:], default=50, help="of all columns but the first")
    args = parser.parse_args()
    if args.real:
        scans = [blurred(np.random.default_rng(args.seed), path, float(threshold)) for path, threshold in args.real]
    else:
        scans = [make(np.random.default_rng(args.seed)) for make in SCANS.values()]
    at_first = [typical(METHODS["global threshold"](s), s, [20], users=1, sloppy=False)[0].gross for s in scans]
    print(f"| | Gross, 20 clicks | Gross, {args.clicks} | Repair | Volume | Leaks | Specks |\n|---|" + "--:|" * 6)
    for name in args.variants:
        with VARIANTS[name]():
            after = [20, args.clicks]
            results = [typical(METHODS["guided"](s), s, after, users=args.users, sloppy=False) for s in scans]
        few, many = (Measures(*table) for table in np.transpose(results, (1, 2, 0)))
        print(f"| {name} |", " | ".join(summary(few, many, np.array(at_first))), "|", flush=True)


if __name__ == "__main__":
    main()
