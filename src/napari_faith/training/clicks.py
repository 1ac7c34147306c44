"""What a click meant. A hand often lands beside a thin wall, so each seed comes with its 26 neighbours."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.window import mirrored
from napari_faith.training.anchors import Describer, batches
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Survey

_OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
_CENTRE = 13
_FACES = np.array([(4, 22), (10, 16), (12, 14)])

# A voxel's height is its place between its darkest (0) and its brightest (1) neighbour.
_BESIDE, _FAR_BESIDE = 0.62, 0.3
_AIM_BY_HEIGHT = (0.45, 0.8), (0, 1)
_CREST_BY_HEIGHT = (0.8, 0.95), (0, 1)
_AIM_OF_EXCLUDE = 0.55
#: How the share of seeds that lie beside a structure lowers every aim, and raises the height that counts as beside.
_SLOPPINESS, _SUSPICION = 1.55, 0.22
#: Background lies in this lowest share of the way from the floor to the threshold, and spans few noise levels.
_BACKGROUND, _FEATURELESS = 0.25, 7


class Clicks(NamedTuple):
    """The seeds at `points`, and the voxels at `targets` that they stand for.

    `meant` has the `Describer.rows` of the targets, `straddling` the same half a voxel off their crest, and `around`
    those of the 27 voxels among which each target was chosen.
    `aim`, from 0 to 1, is how sure it is that this very voxel is wanted, and not just its structure;
    `crest` is how sure that the seed lies in the very middle of it. A seed that is not `usable` teaches nothing.
    """

    points: Points
    wanted: NDArray[np.bool_]
    targets: Points
    meant: NDArray[np.float32]
    straddling: NDArray[np.float32]
    around: NDArray[np.float32]
    aim: NDArray[np.float64]
    crest: NDArray[np.float64]
    usable: NDArray[np.bool_]

    @property
    def clicked(self) -> NDArray[np.float32]:
        return self.around[:, _CENTRE]

    @property
    def snapped(self) -> NDArray[np.bool_]:
        return np.asarray((self.points != self.targets).any(axis=1))

    @property
    def wrong(self) -> NDArray[np.bool_]:
        """By the global threshold."""
        return np.not_equal(self.clicked[:, 0] >= 0, self.wanted)

    def where(self, chosen: NDArray[np.bool_]) -> "Clicks":
        return Clicks._make(column[chosen] for column in self)


def neighbourhoods(survey: Survey, describe: Describer, points: Points) -> NDArray[np.float32]:
    """(n, 27, 1 + features): the rows of the 3 × 3 × 3 voxels around each of `points`."""
    halo = tuple(h + 1 for h in describe.space.halo)
    rows = [describe.rows(survey.windows(points[part], halo)) for part in batches(len(points), halo)]
    return np.concatenate(rows).reshape(len(points), len(_OFFSETS), 1 + len(describe.names))


def interpret(survey: Survey, describe: Describer, points: Points, wanted: NDArray[np.bool_], *, snap: bool) -> Clicks:
    """With `snap`, an include seed that lies beside a structure climbs onto it, by up to two voxels."""
    missed = _Spot.at(survey, describe, _BESIDE, points, wanted & snap).beside.sum() / max(wanted.sum(), 1)
    # Whoever often misses will also have missed where it hardly shows.
    look = partial(_Spot.at, survey, describe, _BESIDE + _SUSPICION * min(missed, 0.3))
    first = look(points, wanted & snap)
    second = look(first.next, first.beside & (first.height < _FAR_BESIDE))
    centres = np.where(second.beside[:, None], first.next, points)
    spot = look(centres, first.beside)
    lost = look(spot.next, second.beside).beside

    around = neighbourhoods(survey, describe, centres)
    meant = around[np.arange(len(around)), spot.choice]
    straddling = _straddling(survey, describe, spot.next)
    aim = np.interp(first.height, *_AIM_BY_HEIGHT)
    aim *= np.exp(-_SLOPPINESS * missed * np.where(first.beside, 3, 1))
    crest = np.interp(spot.height, *_CREST_BY_HEIGHT) * wanted * snap
    if not snap:
        aim[:] = 1

    faint = spot.levels.max(axis=1) < (1 - _BACKGROUND) * describe.space.level(describe.space.floor)
    stray = lost | (wanted & snap & faint & (np.ptp(spot.levels, axis=1) < _FEATURELESS))
    usable = np.isfinite(survey.windows(points, (0, 0, 0))).ravel()
    if 2 * stray.sum() < wanted.sum():  # else they are no accident
        usable &= ~stray
    return Clicks(
        points, wanted, spot.next, meant, straddling, around, np.where(wanted, aim, _AIM_OF_EXCLUDE), crest, usable
    )


def _straddling(survey: Survey, describe: Describer, points: Points) -> NDArray[np.float32]:
    """The rows of `points` if their structures lay half a voxel farther along the axis on which they are thinnest."""
    sides = describe.levels(survey.windows(points, (1, 1, 1))).reshape(-1, len(_OFFSETS))[:, _FACES]
    axis = sides.sum(axis=2).argmin(axis=1)
    brighter = _FACES[axis, sides[np.arange(len(axis)), axis].argmax(axis=1)]
    others, space, rows = _moved(points, brighter, survey.shape), describe.space, []
    for part in batches(len(points), space.halo):
        here, there = (space.grey(survey.windows(some[part], space.halo)) for some in (points, others))
        with np.errstate(invalid="ignore"):
            rows.append(describe.rows((here + there) / 2))
    return np.concatenate(rows)


def _moved(points: Points, neighbours: NDArray[np.intp], shape: tuple[int, ...]) -> Points:
    return np.column_stack([*map(mirrored, (points + _OFFSETS[neighbours]).T, shape)])


class _Spot(NamedTuple):
    """Some voxels' neighbours, and for those `beside` a structure the brightest of them, which comes `next`."""

    levels: NDArray[np.float64]
    height: NDArray[np.float64]
    beside: NDArray[np.bool_]
    choice: NDArray[np.intp]
    next: Points

    @classmethod
    def at(
        cls, survey: Survey, describe: Describer, below: float, points: Points, may_move: NDArray[np.bool_]
    ) -> "_Spot":
        levels = describe.levels(survey.windows(points, (1, 1, 1))).reshape(-1, len(_OFFSETS))
        own, low, high = levels[:, _CENTRE], levels.min(axis=1), levels.max(axis=1)
        height = np.divide(own - low, high - low, out=np.ones(len(own)), where=high > low)
        # A seed that touches the global mask asks for that mask to grow, so it stays.
        beside = may_move & (height < below) & (high < 0)
        choice = np.where(beside, levels.argmax(axis=1), _CENTRE)
        return cls(levels, height, beside, choice, _moved(points, choice, survey.shape))
