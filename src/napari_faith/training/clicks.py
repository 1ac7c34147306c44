"""What a click meant. A hand often lands one voxel off a thin wall, so each seed comes with its 26 neighbours."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.window import mirrored
from napari_faith.training.anchors import Describer, batches
from napari_faith.training.seeds import Points
from napari_faith.training.survey import Survey

_OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
_CENTRE = 13

#: A seed's height is its place between its darkest (0) and its brightest (1) neighbour. Below the first
#: height it is beside the structure; from the second up it is surely on it.
_BESIDE, _SURE = 0.62, 0.8
_DOUBTED = 0.55
_AIM_WHEN_SNAPPED = 0.18
_KIN_WIDTH = 0.15
_SLOPPINESS = 1.8
_EXCLUDE_AIM = 0.5
_SNAP_BESIDE_MASK = False


class Clicks(NamedTuple):
    """`around` holds the `Describer.rows` of each seed's neighbours, and `choice` the one that it stands for.

    `aim` runs from 0 to 1: how sure it is that the user wants this very voxel, and not just its structure.
    """

    points: Points
    wanted: NDArray[np.bool_]
    around: NDArray[np.float32]
    choice: NDArray[np.intp]
    aim: NDArray[np.float64]

    @property
    def clicked(self) -> NDArray[np.float32]:
        return self.around[:, _CENTRE]

    @property
    def meant(self) -> NDArray[np.float32]:
        return self.around[np.arange(len(self.around)), self.choice]

    @property
    def kinship(self) -> NDArray[np.float64]:
        """Shares, summing to 1, of the neighbours that are as bright as the seed: more of the same structure."""
        levels = self.around[..., 0].astype(np.float64)
        width = _KIN_WIDTH * np.ptp(levels, axis=1, keepdims=True) + 1
        likeness: NDArray[np.float64] = np.exp(-0.5 * ((levels - self.meant[:, :1]) / width) ** 2)
        return likeness / likeness.sum(axis=1, keepdims=True)

    @property
    def snapped(self) -> NDArray[np.bool_]:
        return self.choice != _CENTRE  # type: ignore[no-any-return]

    def meant_points(self, shape: tuple[int, ...]) -> Points:
        return np.column_stack([*map(mirrored, (self.points + _OFFSETS[self.choice]).T, shape)])

    def where(self, chosen: NDArray[np.bool_]) -> "Clicks":
        return Clicks._make(column[chosen] for column in self)


def neighbourhoods(survey: Survey, describe: Describer, points: Points) -> NDArray[np.float32]:
    """(n, 27, 1 + features): the rows of the 3 × 3 × 3 voxels around each of `points`."""
    halo = tuple(h + 1 for h in describe.space.halo)
    rows = [describe.rows(survey.windows(points[part], halo)) for part in batches(len(points), halo)]
    return np.concatenate(rows).reshape(len(points), len(_OFFSETS), -1)


def interpret(
    survey: Survey, describe: Describer, points: Points, wanted: NDArray[np.bool_], *, snap: bool
) -> Clicks:
    around = neighbourhoods(survey, describe, points)
    if not snap:
        around[:] = around[:, _CENTRE, None]
    levels = around[..., 0].astype(np.float64)
    own, low, high = levels[:, _CENTRE], levels.min(axis=1), levels.max(axis=1)
    height = np.divide(own - low, high - low, out=np.ones(len(own)), where=high > low)
    beside = wanted & (own < 0) & (height < _BESIDE)
    if not _SNAP_BESIDE_MASK:
        beside &= high < 0
    aim = np.where(beside, _AIM_WHEN_SNAPPED, np.clip((height - _DOUBTED) / (_SURE - _DOUBTED), 0, 1))
    # Whoever often misses will also have missed where it does not show.
    aim *= np.exp(-_SLOPPINESS * beside.sum() / max(wanted.sum(), 1))
    choice = np.where(beside, levels.argmax(axis=1), _CENTRE)
    return Clicks(points, wanted, around, choice, np.where(wanted, aim, _EXCLUDE_AIM))
