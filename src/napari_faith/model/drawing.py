"""Draw: which voxels near a structure are the structure.

A blurred wall looks wider than it is. Its true voxels are its crest, and those that sharpening lifts to the threshold.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.kernels import LevelRange
from napari_faith.features.relief import HIGH, LOW, OFF_CREST, SHARP, SOFT, Relief
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Bools, Floats, Triple

#: What a voxel is, as bits. It is ADDED if it is INSIDE the mask and not in the global one. A LIFTED one joins the
#: mask if it touches it, and a BRIGHT one may plug a hole. A CLICKED one stays as it is.
INSIDE, ADDED, LIFTED, BRIGHT, CLICKED = 1, 2, 4, 8, 16
#: A hole may be plugged if it reaches this share of the height of the wall around it. A real canal is darker.
PLUG = 0.4


@dataclass(frozen=True)
class Drawing:
    """Values are levels: distances from the global threshold, in units of the noise.

    A structure that is wider than the blur shows its own brightness, and may be dimmer than the threshold throughout.
    Its surface lies halfway between its `background` and the brightest voxel nearby, and all that is far from any voxel
    below `middle` is its inside. `resolved` runs from 0, where the global threshold is the surface, to 1 for this one.

    With a `growth` of 1, the global mask takes in the lifted voxels beside it that lie within `leeway` of being found.
    With 2, for solids, the whole mask spreads that far into all that is lifted.

    Generosity sets `crest`, a factor on the crest's width, and `slack`, which lowers the surface.
    """

    blur: Triple
    background: float = 0.0
    middle: float = 0.0
    resolved: float = 0.0
    growth: int = 1
    leeway: float = 0.0
    crest: float = 1.0
    slack: float = 0.0

    @property
    def relief(self) -> Relief:
        return Relief(self.blur)

    @property
    def is_solid(self) -> bool:
        return self.growth > 1

    def draws(self, relief: Floats) -> Bools:
        """Which of some voxels would be drawn if they were found. The last axis of `relief` holds the channels."""
        rows = np.ascontiguousarray(relief.reshape(-1, relief.shape[-1]))
        return _draws(rows, self._constants).reshape(relief.shape[:-1])

    def mark(
        self,
        tile: Floats,
        halo: tuple[int, int, int],
        shift: Floats,
        opened: Floats,
        relief: Floats,
        limits: LevelRange,
        marks: NDArray[np.uint8],
    ) -> None:
        """Fill `marks` for a tile. A voxel is found if its level reaches `shift`, and drawn anyway where `opened`."""
        _mark(tile, halo, shift, opened, relief, limits, self._constants, marks)

    @property
    def _constants(self) -> Floats:
        leeway = np.inf if self.is_solid else self.leeway  # the rule of a solid is taught its inside alone
        return np.array([self.background, self.middle, self.resolved, self.crest, self.slack, PLUG, leeway], np.float32)


@inline
def _is_lifted(sharp: float, low: float, high: float, constants: Floats) -> bool:
    background, middle, resolved, slack = constants[0], constants[1], constants[2], constants[4]
    surface = resolved * min((background + max(high, middle)) / 2, np.float32(0))
    return bool((sharp + slack >= surface) | (low >= resolved * middle))


@kernel
def _draws(relief: Floats, constants: Floats) -> Bools:
    drawn = np.empty(len(relief), np.bool_)
    for i, voxel in enumerate(relief):
        drawn[i] = voxel[OFF_CREST] <= constants[3] or _is_lifted(voxel[SHARP], voxel[LOW], voxel[HIGH], constants)
    return drawn


@kernel
def _mark(
    tile: Floats,
    halo: tuple[int, int, int],
    shift: Floats,
    opened: Floats,
    relief: Floats,
    limits: LevelRange,
    constants: Floats,
    marks: NDArray[np.uint8],
) -> None:
    """Outside the `limits`, `relief` holds garbage."""
    lowest, highest = limits
    crest, plug, leeway, zero, half = constants[3], constants[5], constants[6], np.float32(0), np.float32(0.5)
    depth, height, width = marks.shape
    for z in range(depth):
        for y in range(height):
            row, shifts, opens, own = marks[z, y], shift[z, y], opened[z, y], tile[z + halo[0], y + halo[1], halo[2] :]
            soft, sharp, off = relief[SOFT, z, y], relief[SHARP, z, y], relief[OFF_CREST, z, y]
            low, high = relief[LOW, z, y], relief[HIGH, z, y]
            for x in range(width):
                level = own[x]
                found = level >= min(max(shifts[x], lowest), highest)
                below = (level < zero) & (level >= lowest)
                lifted = below & _is_lifted(sharp[x], low[x], high[x], constants)
                added = below & found & (lifted | (off[x] <= crest) | (opens[x] >= half))
                # Beside thick structure, a hole need only be as bright as a wall that just reaches the threshold.
                bright = below & (soft[x] - low[x] >= plug * (min(high[x], zero) - low[x]))
                inside = added | (found & (level >= zero))
                nearly = lifted & (level + leeway >= shifts[x])
                row[x] = inside * INSIDE + added * ADDED + nearly * LIFTED + bright * BRIGHT
