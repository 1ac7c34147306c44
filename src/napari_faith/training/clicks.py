"""What a click meant. A hand often lands beside a thin wall, so each seed comes with its 26 neighbours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.training import snapping
from napari_faith.training.anchors import Describer, batches
from napari_faith.training.seeds import Points
from napari_faith.training.snapping import CENTRE, OFFSETS
from napari_faith.training.survey import Survey

#: The two neighbours along each axis.
_FACES = np.array([(4, 22), (10, 16), (12, 14)])

_AIM_BY_HEIGHT = (0.45, 0.8), (0, 1)
_CREST_BY_HEIGHT = (0.8, 0.95), (0, 1)
_AIM_OF_EXCLUDE = 0.55
#: How fast the aim falls with the share of clicks that miss: for a seed that stays, and for one that is snapped.
_SLOPPINESS = 1.55, 4.65


class Clicks(NamedTuple):
    """The seeds at `points`, and the voxels at `targets` that they stand for.

    `meant` has the `Describer.rows` of the targets, `straddling` the same half a voxel off their crest, and `around`
    those of the 27 voxels among which each target was chosen. `aim`, from 0 to 1, is how sure it is that the
    clicked voxel itself is wanted, and not just its structure; `crest` is how sure that it lies in the very middle
    of it. A seed that is not `usable` teaches nothing.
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
        return self.around[:, CENTRE]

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
    return np.concatenate(rows).reshape(len(points), len(OFFSETS), 1 + len(describe.names))


def interpret(survey: Survey, describe: Describer, points: Points, wanted: NDArray[np.bool_], *, snap: bool) -> Clicks:
    """With `snap`, an include seed that lies beside a structure stands for that structure."""
    found = snapping.snap(survey, describe, points, wanted & snap)
    around, stays = neighbourhoods(survey, describe, found.centres), found.choice == CENTRE
    aim = np.interp(found.height, *_AIM_BY_HEIGHT) * np.exp(-found.missed * np.where(stays, *_SLOPPINESS))
    usable = np.isfinite(survey.windows(points, (0, 0, 0))).ravel()
    if 2 * found.stray.sum() < wanted.sum():  # else they are no accident
        usable &= ~found.stray
    return Clicks(
        points,
        wanted,
        found.targets,
        meant=around[np.arange(len(around)), found.choice],
        straddling=_straddling(survey, describe, found.targets),
        around=around,
        aim=np.where(wanted, aim if snap else 1.0, _AIM_OF_EXCLUDE),
        crest=np.interp(found.height, *_CREST_BY_HEIGHT) * wanted * snap,
        usable=usable,
    )


def _straddling(survey: Survey, describe: Describer, points: Points) -> NDArray[np.float32]:
    """The rows of `points` if their structures lay half a voxel farther along the axis on which they are thinnest."""
    sides = snapping.levels_around(survey, describe, points)[:, _FACES]
    axis = sides.sum(axis=2).argmin(axis=1)
    brighter = _FACES[axis, sides[np.arange(len(axis)), axis].argmax(axis=1)]
    others, space, rows = snapping.neighbours(points, brighter, survey.shape), describe.space, []
    for part in batches(len(points), space.halo):
        here, there = (space.grey(survey.windows(some[part], space.halo)) for some in (points, others))
        with np.errstate(invalid="ignore"):
            rows.append(describe.rows((here + there) / 2))
    return np.concatenate(rows)
