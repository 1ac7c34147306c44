"""Generated cores of concrete, standing in air: dark pores, hairline cracks between some of them, and bright grains."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_faith.typing import Bools, Floats, Points
from napari_faith.volume import Geometry, Volume

_SHAPE, _RADIUS = (64, 128, 128), 56
_SPACING = 0.1  # mm; every other length here is in voxels
_BLUR, _CRACK = 0.8, 0.7
_AIR, _PASTE, _GRAIN, _NOISE = 4_000, 18_000, 30_000, 400
#: Halfway between the air and the paste.
THRESHOLD = 11_000
#: Each crack is a slanting disc between two pores: its centre, its normal and its radius.
_CRACKS = (((32, 44, 60), (0.15, 1, 0.2), 22), ((30, 86, 74), (-0.2, 0.8, -0.6), 17))
#: For each core of the study: how many pores it has, and the gain and the offset of its grey values.
STUDY = ((60, 1.0, 0), (110, 1.15, 1500), (30, 0.8, -900))


class Core(NamedTuple):
    """A generated core, with a few seeds on its cracks in `include` and the true share of voids as `porosity`."""

    volume: Volume
    include: Points
    porosity: float


def core(number: int = 1) -> Core:
    """Generate a core of the `STUDY`, numbered from 1. It is the same on every call."""
    (count, gain, offset), rng = STUDY[number - 1], np.random.default_rng(number)
    grid = np.indices(_SHAPE, np.float32)
    sample = _filled(_RADIUS - np.hypot(grid[1] - 63.5, grid[2] - 63.5))
    pores, grains, cracks = np.zeros((3, *_SHAPE), np.float32)
    taken = np.zeros(_SHAPE, bool)
    for centre, normal, radius in _CRACKS:
        offsets = grid - np.reshape(centre, (3, 1, 1, 1))
        across = np.abs(np.tensordot(np.divide(normal, np.linalg.norm(normal)), offsets, 1))
        present = _filled(radius - np.linalg.norm(offsets, axis=0))
        cracks += present * (_filled(_CRACK / 2 - across) - _filled(-_CRACK / 2 - across))
        taken |= (present > 0) & (across < 2)
        for side in (-1, 1):
            along = np.cross(normal, (1, 0, 0))
            _add_ball(pores, taken, centre + side * radius * along / np.linalg.norm(along), 4.5, anywhere=True)
    for target, radii in ((grains, 3 + 6 * rng.random(70) ** 2), (pores, 1.2 + 6 * rng.random(count) ** 3)):
        for size in np.sort(radii)[::-1]:
            for _ in range(50):
                turn, away = rng.uniform(0, 2 * np.pi), (_RADIUS - size - 3) * np.sqrt(rng.random())
                z = rng.uniform(size + 2, _SHAPE[0] - size - 3)
                place = np.array([z, 63.5 + away * np.sin(turn), 63.5 + away * np.cos(turn)])
                if _add_ball(target, taken, place, size):
                    break
    void = np.maximum(pores, cracks)
    density = _AIR + sample * (1 - void) * (_PASTE - _AIR + grains * (_GRAIN - _PASTE))
    grey = ndimage.gaussian_filter(density, _BLUR) + rng.normal(0, _NOISE, _SHAPE)
    on_cracks = np.argwhere((cracks[32] > 0.6) & (grey[32] > THRESHOLD + 2 * _NOISE) & (pores[32] == 0))
    include = np.insert(on_cracks[np.linspace(3, len(on_cracks) - 4, 6).astype(int)], 0, 32, axis=1)
    volume = Volume(np.rint(gain * grey + offset).astype(np.uint16), Geometry((_SPACING,) * 3, "mm"))
    return Core(volume, include, float((void * sample).sum() / sample.sum()))


def _filled(depth: Floats) -> Floats:
    """Return the share of a voxel that a body fills, if the voxel's centre lies this deep in it."""
    return np.asarray(np.clip(depth + 0.5, 0, 1))


def _add_ball(shares: Floats, taken: Bools, centre: Floats, radius: float, *, anywhere: bool = False) -> bool:
    """Add a ball to `shares` unless it would come near what is `taken`, and return whether it was added."""
    box = tuple(
        slice(max(int(c - radius - 3), 0), min(int(c + radius + 4), n)) for c, n in zip(centre, _SHAPE, strict=True)
    )
    depth = radius - np.linalg.norm(np.mgrid[box] - np.reshape(centre, (3, 1, 1, 1)), axis=0)
    if not anywhere and taken[box][depth > -2].any():
        return False
    shares[box] = np.maximum(shares[box], _filled(depth))
    taken[box] |= depth > -0.5
    return True
