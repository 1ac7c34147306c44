"""The window's width, from the width of what was clicked."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_faith.training.describing import Describer
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Survey

_THIN, _WIDE, _VERY_WIDE = 7, 11, 15
SOLID = 15


def fitting_size(survey: Survey, describe: Describer, seeds: Points, *, solid: bool) -> int:
    """By scale selection: the curvature across a wall, times σ², grows with σ until that matches the wall."""

    def contrasts(size: int) -> NDArray[np.float32]:
        curvature = describe._replace(space=replace(describe.space, size=size), names=("curve0",))
        return np.asarray(-curvature.rows(survey.windows, seeds, around=True)[..., 1].min(axis=1))

    if not len(seeds):
        return _THIN
    if solid:
        return SOLID
    least, near = np.quantile(contrasts(7), [0.08, 0.5])
    far = np.median(contrasts(13))
    if far > 1 and near < 0.42 * far:
        return _VERY_WIDE
    # Seeds that do not stand out lie inside something solid, which takes a wide window to recognise.
    return _WIDE if near < max(1, 0.62 * far) or least < 0.35 * near else _THIN


def inner_size(size: int) -> int:
    """The smaller window tells a wall's middle from its shoulders, which the larger one blurs together."""
    return 3 if size <= 9 else size // 2 | 1
