"""The window's width, from the width of what was clicked."""

from dataclasses import replace

import numpy as np

from napari_faith.features.space import Space
from napari_faith.training.anchors import Describer
from napari_faith.training.clicks import neighbourhoods
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Survey

#: The K to use, by the width of the window in which the seeds stand out most.
_SIZES = {5: 7, 9: 9, 13: 11}
_MOST_SEEDS = 20


def fitting_size(survey: Survey, space: Space, seeds: Points) -> int:
    """By scale selection: the curvature across a wall, times σ², peaks where σ matches the wall's width.

    Seeds that stand out at no width lie inside something solid, which takes the widest window to recognise.
    """
    seeds = seeds[:_MOST_SEEDS]
    contrasts = {}
    for width, size in _SIZES.items():
        around = neighbourhoods(survey, Describer(replace(space, size=width), ("curve0",), {}), seeds)
        contrasts[size] = float(np.median(-around[..., 1].min(axis=1)))
    best = max(contrasts, key=contrasts.__getitem__)
    return best if contrasts[best] > 1 else max(contrasts)


def inner_size(size: int) -> int:
    """The smaller window tells a wall's middle from its shoulders, which the larger one blurs together."""
    return 3 if size <= 9 else size // 2 | 1
