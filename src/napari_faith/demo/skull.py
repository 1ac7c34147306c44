"""A generated scan of a small skull whose thin walls no global threshold can find.

The scanner's blur leaves a wall thinner than a voxel dimmer than the lumps of packing beside it. So a
threshold above the lumps leaves holes in the walls, and one below the walls takes in the lumps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_faith.typing import Bools, Mask, Points
from napari_faith.volume import Geometry, Volume

Field = NDArray[np.floating]

_SHAPE = (96, 160, 160)
_SPACING = 0.4  # mm; every other length here is in voxels
_BLUR = 0.75
_THINNEST = 0.68
_AIR, _LUMP, _BONE, _NOISE = 4_000, 19_000, 40_000, 500
_THRESHOLD = 22_000.0

# Centre and radii, from the middle of the scan.
_LUMPS = (
    ((0, 22, -25), (15, 14, 11)),
    ((3, 38, 19), (12, 9, 11)),
    ((-2, 9, 30), (9, 7, 9)),
    ((0, 60, -60), (26, 11, 11)),
    ((-4, 61, 60), (22, 10, 12)),
    ((6, -62, 62), (18, 10, 9)),
    ((-22, 8, 16), (7, 11, 9)),
    ((23, -4, -17), (7, 10, 9)),
)
# Where a user would click. Each include seed settles on the nearest wall that the threshold misses.
_INCLUDE = (
    (48, 96, 23),
    (48, 94, 137),
    (48, 105, 80),
    (48, 50, 80),
    (48, 72, 50),
    (48, 72, 110),
    (48, 48, 56),
    (48, 48, 104),
    (34, 96, 26),
    (34, 110, 80),
    (62, 92, 133),
    (62, 72, 60),
    (48, 79, 23),  # where thin walls meet a thick one, they look like no other wall
    (48, 79, 137),
    (34, 80, 28),
    (62, 80, 132),
)
_EXCLUDE = ((48, 102, 55), (48, 140, 20), (48, 118, 108), (34, 141, 140))


@dataclass(frozen=True, eq=False)
class Demo:
    """The demo's scan, with (n, 3) seeds, a fitting global threshold, and the right answer as a uint8 mask."""

    volume: Volume
    include: Points
    exclude: Points
    threshold: float
    truth: Mask


def demo_scan() -> Demo:
    """Generate the demo: uint16, 96 × 160 × 160, and the same on every call."""
    z, y, x = np.ix_(*(np.arange(n, dtype=np.float32) - n // 2 for n in _SHAPE))
    bone = np.zeros(_SHAPE, np.float32)
    truth = np.zeros(_SHAPE, bool)
    for distance, thickness, present in _walls(z, y, x):
        near = np.nonzero(present & (np.abs(distance) < thickness / 2 + 4 * _BLUR))
        away, half = np.abs(distance[near]), np.broadcast_to(thickness, _SHAPE)[near] / 2
        bone[near] = np.maximum(bone[near], _blurred_step(half - away) - _blurred_step(-half - away))
        truth[near] |= away <= np.maximum(half, 0.6)

    grey = _AIR + np.maximum((_BONE - _AIR) * bone, (_LUMP - _AIR) * _lumps(z, y, x))
    grey += _NOISE * np.random.default_rng(0).standard_normal(_SHAPE, np.float32)
    scan = np.rint(grey).astype(np.uint16)

    missed = np.argwhere(truth & (scan < _THRESHOLD - 4 * _NOISE) & (bone > 0.33))
    include = np.array([missed[((missed - seed) ** 2 @ (100, 1, 1)).argmin()] for seed in _INCLUDE])
    volume = Volume(scan, Geometry(spacing=(_SPACING,) * 3, unit="mm"))
    return Demo(volume, include, np.array(_EXCLUDE), _THRESHOLD, truth.astype(np.uint8))


def _walls(z: Field, y: Field, x: Field) -> Iterator[tuple[Field, Field, Bools]]:
    """Yield for each wall the signed distance from its middle, its thickness, and where it exists."""
    vault = _ellipsoid(z, y, x * (1 - y / 600), (41, 70, 57))
    temples = _patch(z, y - 8, 24, 26) * (np.abs(x) > 20)
    yield vault, _thinned(4.5, temples), np.ones(_SHAPE, bool)

    inside = vault < 0
    rim = np.exp(np.minimum(vault, 0) / 5)  # inner walls thicken where they meet the vault
    septum = x - 2.5 * np.sin(y / 13) * np.cos(z / 25)
    yield septum, _thinned(2.4, (_patch(z, y - 26, 24, 22) + _patch(z, y + 34, 18, 15)) * (1 - rim)), inside

    partition = y + 12 - x**2 / 260 + 2 * np.sin(z / 11)
    yield partition, _thinned(2.4, _patch(z, np.abs(x) - 28, 22, 16) * (1 - rim)), inside

    socket = _ellipsoid(z, y + 50, np.abs(x) - 25, (19, 22, 16))
    yield socket, _thinned(2.6, _patch(z, y + 30, 14, 17) * (1 - rim)), inside


def _lumps(z: Field, y: Field, x: Field) -> Field:
    """Return the lumps of packing as a field from 0 in air to 1 inside a lump."""
    filled = np.zeros(_SHAPE, np.float32)
    for centre, radii in _LUMPS:
        box = tuple(
            slice(max(n // 2 + c - r - 5, 0), n // 2 + c + r + 5) for n, c, r in zip(_SHAPE, centre, radii, strict=True)
        )
        dz, dy, dx = z[box[0]] - centre[0], y[:, box[1]] - centre[1], x[:, :, box[2]] - centre[2]
        bumps = np.sin(dy / 3.5 + dz / 6) * np.cos(dx / 4)
        filled[box] = np.maximum(filled[box], _blurred_step((bumps - _ellipsoid(dz, dy, dx, radii)) / 1.3))
    return filled


def _ellipsoid(z: Field, y: Field, x: Field, radii: tuple[int, int, int]) -> Field:
    """Return the distance from an ellipsoid's surface, to first order and negative inside."""
    a, b, c = radii
    level = np.sqrt((z / a) ** 2 + ((y / b) ** 2 + (x / c) ** 2) + 1e-6)
    slope = np.sqrt((z / a**2) ** 2 + ((y / b**2) ** 2 + (x / c**2) ** 2) + 1e-10)
    distance: Field = (level - 1) * level / slope
    return distance


def _patch(u: Field, v: Field, u_radius: float, v_radius: float) -> Field:
    """Return a weight that is 1 inside an ellipse and fades to 0 around it."""
    weight: Field = 1 / (1 + ((u / u_radius) ** 2 + (v / v_radius) ** 2) ** 4)
    return weight


def _thinned(thickness: float, patch: Field) -> Field:
    thinned: Field = thickness + (_THINNEST - thickness) * np.minimum(1.25 * patch, 1)
    return thinned


def _blurred_step(distance: Field) -> Field:
    """Return a step from 0 to 1 as the scanner blurs it: close to the integral of a Gaussian, and quicker."""
    step: Field = 0.5 + 0.5 * np.tanh(0.8 / _BLUR * distance)
    return step
