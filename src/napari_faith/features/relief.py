"""The relief of a scan at the scale of its own blur: what drawing, sealing and mending ask of a voxel.

As in kernels.py, values are levels, rows are padded to whole vectors, and there are no running sums. The number of
taps is no part of a type here, so a new blur compiles nothing.

numba's cache notices changes to this file only: after editing simd.py or kernels.py, change this file too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_faith.features.kernels import LevelRange, Vector, eigenvalues, undecided
from napari_faith.features.simd import LANES, load, maximum, minimum, sqrt, store
from napari_faith.features.space import EVERY_VOXEL, FeatureSpace, in_strips
from napari_faith.features.tiles import Workspace
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Floats, Triple, Voxels
from napari_faith.volume.regions import extent

#: SOFT is the scan with its noise smoothed away, SLOPE how much that changes across twice the blur, and BULGE how far
#: it stands above its surroundings. These three are a voxel's *look*. SHARP is the sharpened scan. OFF_CREST is the
#: distance from the middle of a wall or fibre, and 1 at the edge of its crest. LOW and HIGH are the least and the
#: greatest SOFT within `AROUND` voxels.
SOFT, SLOPE, BULGE, SHARP, OFF_CREST, LOW, HIGH = range(7)
CHANNELS, LOOKS = 7, 3
AROUND = 2

#: The blurs that we work with, in voxels. A perfectly sharp edge measures 0.4.
LEAST_BLUR, MOST_BLUR = 0.5, 3.0
#: The width of the Gaussian behind SOFT, over the blur. Wider ones would merge walls that lie close.
_SOFTENING = 0.65
#: Makes a wall's BULGE about as large as its contrast, so that the three looks count alike.
_BULGE_SCALE = 6.0
#: A wall's crest reaches half a voxel to each side, which a parabola through a blurred wall measures as this.
#: A fibre's needs more to stay in one piece: half a voxel's diagonal.
WALL_CREST, FIBRE_CREST = 0.63, 0.85
#: Undoing a blur takes a gain that grows with its square, once it exceeds a voxel. Past the upper limit,
#: it would mostly raise noise.
GAIN, _MOST_GAIN = 1.25, 4.0


@dataclass(frozen=True)
class Relief:
    """For a scan whose edges are blurred by a Gaussian of `blur` voxels along each axis."""

    blur: Triple

    @property
    def halo(self) -> tuple[int, int, int]:
        z, y, x = (max(_radius(_SOFTENING * width) + AROUND, _radius(width)) for width in self.blur)
        return z, y, x

    def over(
        self, tile: Floats, halo: tuple[int, ...], shape: tuple[int, ...], band: LevelRange, space: Workspace
    ) -> Floats:
        """(channel, z, y, x) for the `shape` voxels inside a staged `tile`, wherever the level lies in `band`."""
        out = space.floats("relief", (CHANNELS, *space.out(0, shape).shape[1:]))
        soft = space.floats("soft", tile.shape)
        planes = space.floats("planes", (5, tile.shape[1] + 2, tile.shape[2]))
        _relief(tile, halo, *self._filters, band, out, soft, planes)
        return out

    def of(self, patches: Voxels, space: FeatureSpace) -> Floats:
        """(n, voxel, channel) for the voxels that lie at least `halo` inside each of the (n, z, y, x) `patches`."""
        halo, workspace = self.halo, Workspace()
        core = tuple(n - 2 * h for n, h in zip(patches.shape[1:], halo, strict=True))
        result = np.empty((len(patches), *core, CHANNELS), np.float32)
        for strip, centres, (z, y, x), rows in in_strips(patches, halo, result):
            tile = space.stage(strip, centres, halo, workspace)
            out = self.over(tile, halo, extent(centres), EVERY_VOXEL, workspace)
            rows[:] = np.moveaxis(out[:, z, y, x], 0, -1)
        return result.reshape(len(patches), int(np.prod(core)), CHANNELS)

    @cached_property
    def _filters(self) -> tuple[tuple[Floats, ...], tuple[Floats, ...], Floats]:
        soft, wide = (tuple(_gaussian(share * width) for width in self.blur) for share in (_SOFTENING, 1))
        mean = float(np.prod(self.blur)) ** (1 / 3)
        gain = min(GAIN * max(mean, 1) ** 2, _MOST_GAIN)
        constants = gain, 2 * mean, _BULGE_SCALE, WALL_CREST, FIBRE_CREST - WALL_CREST
        return soft, wide, np.array(constants, np.float32)


def _radius(sigma: float) -> int:
    return max(int(2.5 * sigma + 0.5), 1)


def _gaussian(sigma: float) -> Floats:
    """From the centre outwards."""
    taps = np.exp(-0.5 * (np.arange(_radius(sigma) + 1) / sigma) ** 2)
    return np.asarray(taps / (2 * taps.sum() - taps[0]), np.float32)


@inline
def _filter(source: Floats, at: int, step: int, taps: Floats, target: Floats, to: int, count: int) -> None:
    for i in range(0, count, LANES):
        total = load(source, at + i) * taps[0]
        for k in range(1, len(taps)):
            total += (load(source, at + i + k * step) + load(source, at + i - k * step)) * taps[k]
        store(target, to + i, total)


@kernel
def _smooth(tile: Floats, at: int, count: int, taps: tuple[Floats, ...], planes: Floats, out: Floats, to: int) -> None:
    """Whole rows of one plane, `count` floats from `at`. The first two `planes` are used up."""
    row = tile.shape[2]
    margin, second = (len(taps[1]) - 1) * row, planes[0].size + row
    _filter(tile, at - margin, tile[0].size, taps[0], planes, 0, count + 2 * margin)
    _filter(planes, margin, row, taps[1], planes, second, count)
    _filter(planes, second, 1, taps[2], out, to, count)


@inline
def _extremes(source: Floats, lows: int, highs: int, step: int) -> tuple[Vector, Vector]:
    low, high = load(source, lows), load(source, highs)
    for k in range(1, AROUND + 1):
        low = minimum(low, minimum(load(source, lows - k * step), load(source, lows + k * step)))
        high = maximum(high, maximum(load(source, highs - k * step), load(source, highs + k * step)))
    return low, high


@inline
def _along(soft: Floats, at: int, step: int) -> tuple[Vector, Vector]:
    """Slope and curvature."""
    ahead, behind = load(soft, at + step), load(soft, at - step)
    return (ahead - behind) * 0.5, ahead + behind - 2 * load(soft, at)


@inline
def _twist(soft: Floats, at: int, one: int, other: int) -> Vector:
    same = load(soft, at + one + other) + load(soft, at - one - other)
    return (same - load(soft, at + one - other) - load(soft, at - one + other)) * 0.25


@kernel
def _relief(
    tile: Floats,
    halo: tuple[int, ...],
    soft_taps: tuple[Floats, ...],
    wide_taps: tuple[Floats, ...],
    constants: Floats,
    band: LevelRange,
    out: Floats,
    soft: Floats,
    planes: Floats,
) -> None:
    gain, slope_scale, bulge_scale, wall_crest, fibre_extra = constants
    _, depth, height, width = out.shape
    row, plane, spare, channel = tile.shape[2], tile[0].size, planes[0].size, out[0].size
    wide, lows, highs = 2 * spare, 3 * spare, 4 * spare
    first, count = (halo[1] - AROUND) * row, (height + 2 * AROUND) * row
    for z in range(halo[0] - AROUND, halo[0] + depth + AROUND):
        _smooth(tile, z * plane + first, count, soft_taps, planes, soft, z * plane + first)
    for z in range(depth):
        top = (z + halo[0]) * plane + halo[1] * row
        _smooth(tile, top, height * row, wide_taps, planes, planes, wide)
        for i in range(0, count, LANES):
            at = top - AROUND * row + i
            low, high = _extremes(soft, at, at, plane)
            store(planes, i, low)
            store(planes, spare + i, high)
        for i in range(0, height * row, LANES):
            low, high = _extremes(planes, AROUND * row + i, spare + AROUND * row + i, row)
            store(planes, lows + i, low)
            store(planes, highs + i, high)
        for y in range(height):
            for x in range(0, width, LANES):
                i = y * row + halo[2] + x
                at = top + i
                if not undecided(tile, at, band):
                    continue
                (dz, dzz), (dy, dyy), (dx, dxx) = _along(soft, at, plane), _along(soft, at, row), _along(soft, at, 1)
                twists = _twist(soft, at, plane, row), _twist(soft, at, plane, 1), _twist(soft, at, row, 1)
                l0, l1, _ = eigenvalues(dzz, dyy, dxx, twists[0], twists[1], twists[2])
                slope = sqrt(dz * dz + dy * dy + dx * dx)
                # Slope over curvature is the distance to the top of a parabola. A fibre curves a second way.
                curving = maximum(0 - l0, 0) * wall_crest + maximum(0 - l1, 0) * fibre_extra
                level, smooth, around = load(tile, at), load(soft, at), load(planes, wide + i)
                low, high = _extremes(planes, lows + i, highs + i, 1)
                to = (z * height + y) * width + x
                store(out, SOFT * channel + to, smooth)
                store(out, SLOPE * channel + to, slope * slope_scale)
                store(out, BULGE * channel + to, (smooth - around) * bulge_scale)
                store(out, SHARP * channel + to, level + (level - around) * gain)
                store(out, OFF_CREST * channel + to, (slope + 1e-3) / (curving + 1e-6))
                store(out, LOW * channel + to, low)
                store(out, HIGH * channel + to, high)
