"""Moving a click that just missed a thin structure onto it.

A voxel's *height* is its place between its darkest (0) and its brightest (1) neighbour.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.window import mirrored
from napari_faith.training.anchors import Describer
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Survey

OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
CENTRE = 13

#: Below these heights a seed takes one step, and may take a second.
_BESIDE, _FAR_BESIDE = 0.62, 0.3
#: From the first height up, a seed stays on its slope unless one step takes it to the second.
_SLOPE, _TOP = 0.5, 0.76
#: Whoever often misses will also have missed where it hardly shows, so the share of misses raises `_BESIDE`.
_SUSPICION, _MOST_SUSPECTED = 0.22, 0.3
#: Background lies in this lowest share of the way from the floor to the threshold, and spans few noise levels.
_BACKGROUND, _FEATURELESS = 0.25, 7


class Snapped(NamedTuple):
    """Each seed ends at `targets`, the neighbour number `choice` of `centres`, where its last step began.

    `height` is that of the clicked voxel, and `missed` the share of the seeds that clearly lie beside a structure.
    A `stray` seed found none.
    """

    centres: Points
    choice: NDArray[np.intp]
    targets: Points
    height: NDArray[np.float64]
    missed: float
    stray: NDArray[np.bool_]


def snap(survey: Survey, describe: Describer, points: Points, free: NDArray[np.bool_]) -> Snapped:
    """Let the `free` ones among `points` climb by up to two voxels."""
    look = partial(_step, survey, describe)
    trial = look(points, free, 1.0)
    movable = free & ((look(trial.next, free, 0.0).height >= _TOP) | (trial.height < _SLOPE))
    missed = look(points, movable, _BESIDE).moves.sum() / max(free.sum(), 1)
    below = _BESIDE + _SUSPICION * min(missed, _MOST_SUSPECTED)

    first = look(points, movable, below)
    twice = look(first.next, first.moves & (first.height < _FAR_BESIDE), below).moves
    centres = np.where(twice[:, None], first.next, points)
    last = look(centres, first.moves, below)
    faint = last.levels.max(axis=1) < (1 - _BACKGROUND) * describe.space.level(describe.space.floor)
    stray = look(last.next, twice, below).moves | (free & faint & (np.ptp(last.levels, axis=1) < _FEATURELESS))
    return Snapped(centres, last.choice, last.next, first.height, missed, stray)


def levels_around(survey: Survey, describe: Describer, points: Points) -> NDArray[np.float64]:
    return describe.levels(survey.windows(points, (1, 1, 1))).reshape(-1, len(OFFSETS))


def neighbours(points: Points, numbers: NDArray[np.intp], shape: tuple[int, ...]) -> Points:
    return np.column_stack([*map(mirrored, (points + OFFSETS[numbers]).T, shape)])


class _Step(NamedTuple):
    levels: NDArray[np.float64]
    height: NDArray[np.float64]
    moves: NDArray[np.bool_]
    choice: NDArray[np.intp]
    next: Points


def _step(survey: Survey, describe: Describer, points: Points, free: NDArray[np.bool_], below: float) -> _Step:
    """To the brightest neighbour, for those `free` points whose height is `below` a limit."""
    levels = levels_around(survey, describe, points)
    own, low, high = levels[:, CENTRE], levels.min(axis=1), levels.max(axis=1)
    height = np.divide(own - low, high - low, out=np.ones(len(own)), where=high > low)
    # A seed that touches the global mask asks for that mask to grow, so it stays.
    moves = free & (height < below) & (high < 0)
    choice = np.where(moves, levels.argmax(axis=1), CENTRE)
    return _Step(levels, height, moves, choice, neighbours(points, choice, survey.shape))
