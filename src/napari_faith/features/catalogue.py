"""The names of the features, and what each one measures. `docs/method.md` has the definitions."""

from typing import NamedTuple


class Feature(NamedTuple):
    words: str
    in_grey_values: bool = True


# Each table is in the order in which its pass in kernels.py emits the features.
SHAPE = {
    "smooth": Feature("smoothed brightness"),
    "edge": Feature("edge"),
    "sheet": Feature("bright sheet"),
    "ridge": Feature("thin wall"),
    "tube": Feature("fibre"),
    "planarity": Feature("flat shape", in_grey_values=False),
    "linearity": Feature("long shape", in_grey_values=False),
    "curve0": Feature("curvature across a wall"),
    "curve1": Feature("curvature across a fibre"),
    "curve2": Feature("curvature along a fibre"),
}
BOX = {
    "mean": Feature("mean brightness"),
    "min": Feature("no dark gap nearby"),
    "max": Feature("something bright nearby"),
    "std": Feature("roughness"),
    "flat": Feature("evenness", in_grey_values=False),
}

#: Before a name, asks for the same feature of the smaller window at the centre of the window.
INNER = "inner_"
BIAS = "bias"

#: Those that a voxel's window gives.
OF_WINDOW = {
    **SHAPE,
    **BOX,
    **{INNER + name: f._replace(words=f"{f.words}, close up") for name, f in (SHAPE | BOX).items()},
    BIAS: Feature("overall shift", in_grey_values=False),
}

#: What context.py measures, at each of two widths. A colon keeps their names apart from those that users gave.
CONTEXT_KINDS = {
    "smooth": Feature("brightness"),
    "edge": Feature("slope"),
    "curve0": Feature("curvature across a plate"),
    "curve1": Feature("curvature across a rod"),
    "curve2": Feature("curvature along a rod"),
    "share": Feature("share of the global mask", in_grey_values=False),
}
CONTEXT = {
    f"{width}:{kind}": feature._replace(words=f"{feature.words} {words}")
    for width, words in (("wide", "around"), ("widest", "far around"))
    for kind, feature in CONTEXT_KINDS.items()
}

BUILT_IN = OF_WINDOW | CONTEXT
