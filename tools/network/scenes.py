"""Generated scans with a known truth, from which the network learns to draw.

A scene is a few bodies of a material that is brighter than the threshold, among dimmer things, seen through a random
scanner. Grey values are scaled so that the usual background is 0 and the threshold is 1. Lengths are in the finest
voxels. Scenes repeat at their borders, since their fields are made by Fourier transforms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, spatial

from napari_faith.typing import Bools, Floats, Triple

SIDE = 48
_SHAPE = (SIDE,) * 3
#: In radians for each voxel, along z, y and x.
_WAVES = [
    (2 * np.pi * waves).astype(np.float32)
    for waves in np.meshgrid(fft.fftfreq(SIDE), fft.fftfreq(SIDE), fft.rfftfreq(SIDE), indexing="ij", sparse=True)
]


class Scene(NamedTuple):
    grey: Floats
    truth: Bools
    spacing: Triple


class Body(NamedTuple):
    """The share of each voxel that it fills, and the voxels that a mask needs in order to keep it in one piece."""

    share: Floats
    core: Bools


class Chance:
    """Random numbers and fields for one specimen, whose voxels are `length` long along z."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.length = self.between(1.2, 5) if self.happens(0.2) else 1.0
        self.blur = self.evenly(0.5, 1.8)
        self.noise = self.between(0.08, 0.6) if self.happens(0.08) else self.between(0.008, 0.1)

    def happens(self, chance: float) -> bool:
        return bool(self.rng.random() < chance)

    def evenly(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def between(self, low: float, high: float) -> float:
        """Each doubling is as likely as any other."""
        return float(low * (high / low) ** self.rng.random())

    def filtered_noise(self, response: Floats) -> Floats:
        """Of mean 0 and deviation 1."""
        parts = self.rng.standard_normal((SIDE, SIDE, SIDE + 2), np.float32).view(np.complex64)
        parts[0, 0, 0] = 0
        values = fft.irfftn(parts * response, _SHAPE)
        return np.asarray(values / values.std())

    def field(self, finest: float, widest: float) -> Floats:
        """Smooth noise. Thick slices and noisy scans are taken of coarser things."""
        width = self.between(finest, widest) * self.length**0.5 * (1 + self.noise)
        return self.filtered_noise(_gaussian((max(width / self.length, 0.8 * finest), width, width)))

    def depth(self, field: Floats) -> tuple[Floats, Floats]:
        """The signed distance in voxels to where `field` is 0, and how many voxels one unit of length is that way."""
        z, y, x = ((np.roll(field, -1, axis) - np.roll(field, 1, axis)) / 2 for axis in range(3))
        across = y * y + x * x + 1e-6
        steepness = np.sqrt(z * z + across)
        return field / steepness, np.sqrt((z / self.length) ** 2 + across) / steepness

    def solid(self, finest: float, widest: float, level: float) -> Floats:
        return _filled(self.depth(self.field(finest, widest) - level)[0])

    def thickness(self) -> Floats:
        """Nobody clicks on what the noise hides."""
        least = max(self.evenly(0.25, 0.6), 5 * self.noise) * max(self.blur, 1)
        return np.maximum(self.between(0.6, 3) * np.exp(self.evenly(0.2, 0.9) * self.field(2, 9)), least)


def _gaussian(widths: Triple) -> Floats:
    z, y, x = (np.exp(-0.5 * (width * waves) ** 2) for width, waves in zip(widths, _WAVES, strict=True))
    return np.asarray(z * y * x)


def _filled(depth: Floats) -> Floats:
    return np.clip(depth + 0.5, 0, 1)


def _wall(depth: Floats, thickness: Floats) -> Body:
    return Body(_filled(depth + thickness / 2) - _filled(depth - thickness / 2), np.abs(depth) <= 0.5)


def _pierced(chance: Chance, wall: Body) -> Body:
    if chance.happens(0.4):
        return wall
    left = chance.solid(1.3, 6, -chance.evenly(0.3, 2))
    return Body(wall.share * left, wall.core & (left >= 0.5))


def _sheets(chance: Chance, field: Floats) -> Body:
    depth, stretch = chance.depth(field)
    return _pierced(chance, _wall(depth, chance.thickness() * stretch))


def _leaves(chance: Chance, _: Floats) -> Body:
    """Sheets that lie close together."""
    return _sheets(chance, np.sin(chance.field(7, 12) * chance.evenly(2, 6)))


def _foam(chance: Chance, _: Floats) -> Body:
    scale = np.array([chance.length, 1, 1])
    centres = chance.rng.random((int(chance.between(4, 40) * chance.length), 3)) * SIDE * scale
    voxels = np.indices(_SHAPE).reshape(3, -1).T * scale
    distances, cells = spatial.KDTree(centres, boxsize=SIDE * scale).query(voxels, 2)
    normal = (centres[cells[:, 0]] - centres[cells[:, 1]] + SIDE * scale / 2) % (SIDE * scale) - SIDE * scale / 2
    steepness = np.linalg.norm(normal * scale, axis=1)
    depth, stretch = np.diff(distances**2)[:, 0] / (2 * steepness), np.linalg.norm(normal, axis=1) / steepness
    return _wall(depth.reshape(_SHAPE).astype(np.float32), chance.thickness() * stretch.reshape(_SHAPE).astype("f4"))


def _tubes(chance: Chance, _: Floats) -> Body:
    width = chance.between(3, 9)
    (one, one_stretch), (other, other_stretch) = (chance.depth(chance.field(width, width)) for _ in range(2))
    radius = np.maximum(chance.thickness() * chance.between(0.6, 1.4), 0.55 * max(chance.blur, 1))
    apart = np.hypot(one, other) + 1e-6
    stretch = apart / (np.hypot(one / one_stretch, other / other_stretch) + 1e-6)
    share = _filled(radius * stretch - apart) * np.minimum(1.4 * radius * np.sqrt(one_stretch * other_stretch), 1)
    return Body(share, apart <= 0.78)


def _solids(chance: Chance, _: Floats) -> Body:
    share = chance.solid(1.2, 9, chance.evenly(-0.3, 1.8))
    if chance.happens(0.4):  # sutures
        share = share * (1 - _wall(chance.depth(chance.field(3, 9))[0], chance.thickness()).share)
    return Body(share, share >= 0.5)


def _texture(chance: Chance, _: Floats) -> Body:
    """Structure that is itself too fine to resolve, such as spongy bone, and so has every density."""
    density = chance.evenly(0.4, 1) * chance.field(0.8, 2) + chance.field(2, 7) - chance.evenly(0.3, 1.8)
    return Body(np.clip(0.5 + chance.evenly(0.3, 1) * density, 0, 1.2), np.zeros(_SHAPE, bool))


_BODIES: dict[Callable[[Chance, Floats], Body], float] = {
    _sheets: 0.27,
    _leaves: 0.04,
    _foam: 0.09,
    _tubes: 0.17,
    _solids: 0.18,
    _texture: 0.25,
}


def _ground(chance: Chance, sides: Floats | None) -> Floats:
    """What lies around the bodies. A sheet may part two materials, as an eye socket's wall parts fat from air."""
    ground = chance.evenly(0, 0.2) * np.tanh(2 * chance.field(1.5, 7))
    if chance.happens(0.2):
        ground += chance.evenly(0.2, 0.8) * chance.solid(3, 9, chance.evenly(0, 1.2))
    if sides is not None and chance.happens(0.25):
        lining = chance.evenly(0, 1.5) * chance.happens(0.5)
        ground -= chance.evenly(0.5, 4.5) * _filled(chance.depth(sides)[0] - lining)
    elif chance.happens(0.33):
        ground -= chance.evenly(0.5, 4.5) * chance.solid(3, 9, chance.evenly(0, 1))
    return np.asarray(ground)


def _scanned(chance: Chance, density: Floats) -> Floats:
    across = chance.blur * np.exp(chance.rng.normal(0, 0.07, 3))
    along = max(across[0] / chance.length, 0.35) * (chance.between(1, 3) if chance.happens(0.1) else 1)
    response = _gaussian((float(along), float(across[1]), float(across[2])))
    kernel: Floats | float = 1.0
    if chance.happens(0.12):  # a sharp kernel, which overshoots at edges within each slice
        kernel = 1 + chance.between(0.3, 1.5) * (1 - _gaussian((0, 1.5 * chance.blur, 1.5 * chance.blur)))
    grain = chance.evenly(0.3, max(0.6 * chance.blur, 0.8))
    grey, noise = fft.irfftn(fft.rfftn(density) * response * kernel, _SHAPE), chance.noise
    grey += noise * chance.filtered_noise(_gaussian((grain / chance.length, grain, grain)) * kernel)
    if chance.happens(0.2):
        turn, width = chance.evenly(0, np.pi), chance.between(0.4, 1.5)
        lengthwise = _WAVES[1] * np.float32(np.cos(turn)) + _WAVES[2] * np.float32(np.sin(turn))
        streaks = np.exp(-0.5 * (chance.between(4, 15) * lengthwise) ** 2) * _gaussian((width / 2, width, width))
        grey += min(noise * chance.between(0.5, 2), 0.3) * chance.filtered_noise(streaks)
    return np.asarray(grey, np.float32)


def scene(seed: int) -> Scene:
    chance = Chance(seed)
    sides = chance.field(2.5, 11) + chance.evenly(-1, 1)
    kinds = chance.rng.choice(len(_BODIES), chance.rng.integers(1, 4), replace=False, p=list(_BODIES.values()))
    makers = [list(_BODIES)[kind] for kind in kinds]
    bodies = [make(chance, sides) for make in makers]
    share = np.max([body.share for body in bodies], axis=0)
    ground, noise = _ground(chance, sides if _sheets in makers else None), chance.noise
    # The noisier a scan is, the nearer to the material's own brightness its user has to put the threshold.
    usual = max(chance.between(1.3, 3.2) / (1 + noise / 2), 1.15)
    brightness = usual * np.exp(chance.evenly(0, 0.25) * chance.field(2, 10))
    density = ground * (1 - np.minimum(share, 1)) + brightness * share
    if chance.happens(0.15):  # enamel or metal
        dense = chance.solid(3, 9, chance.evenly(0, 1.2))
        density = density + chance.between(1, 12) * dense * share
    truth = (share >= 0.5) | np.any([body.core for body in bodies], axis=0)
    return Scene(_scanned(chance, density.astype(np.float32)), truth, (chance.length, 1.0, 1.0))
