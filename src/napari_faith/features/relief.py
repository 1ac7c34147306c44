"""The relief of a scan at the scale of its own blur: what drawing, sealing and mending ask of a voxel.

As in kernels.py, values are levels and there are no running sums. Only the vectors that are asked for are computed,
with what they need around them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_faith.compiler import LANES, Array, Operand, Value, kernel, maximum, minimum, set_bits, span, sqrt
from napari_faith.features.kernels import eigenvalues
from napari_faith.features.space import FeatureSpace
from napari_faith.features.tiles import Tile, Workspace, stacks
from napari_faith.typing import Floats, Triple, Voxels

#: Some vectors of a tile: a word for each (z, y), whose bit i stands for the voxels from x = i · LANES.
Vectors = NDArray[np.int64]
A = TypeVar("A")
V = TypeVar("V")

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


class Sweep(NamedTuple, Generic[A, V]):
    """What `swept` needs of a tile."""

    levels: A
    #: The vectors that are wanted.
    wanted: A
    #: Those that lie beside them along x, those near these in their plane, and those near these in space. They count
    #: from one vector before the row, and include the halo.
    needed: tuple[A, A, A]
    soft: A
    planes: A
    #: From the centre outwards, for each axis.
    soft_taps: tuple[tuple[V, ...], ...]
    wide_taps: tuple[tuple[V, ...], ...]
    constants: tuple[V, ...]


@dataclass(frozen=True)
class Relief:
    """For a scan whose edges are blurred by a Gaussian of `blur` voxels along each axis."""

    blur: Triple

    @property
    def halo(self) -> tuple[int, int, int]:
        z, y, x = (max(_radius(_SOFTENING * width) + AROUND, _radius(width)) for width in self.blur)
        return z, y, x

    def sweep(self, tile: Tile, wanted: Vectors) -> Sweep[Voxels, float]:
        (depth, height), (_, reach, _) = wanted.shape, self.halo
        beside = np.zeros((depth + 2 * AROUND, height + 2 * reach), np.int64)
        core = slice(AROUND, -AROUND), slice(reach, -reach)
        beside[core] = wanted | wanted << 1 | wanted << 2
        in_plane = _spread(beside.T, reach).T.copy()
        needed = beside[core], in_plane[core], _spread(in_plane, AROUND)[core]
        planes = tile.workspace.array("planes", (6, tile.padded_shape[1] + 2, tile.padded_shape[2]))
        return Sweep(tile.levels, wanted, needed, tile.array("soft"), planes[:, tile.halo[1] + 1 :], *self._filters)

    def of(self, patches: Voxels, space: FeatureSpace) -> Floats:
        """(n, voxel, channel) for the voxels that lie at least `halo` inside each of the (n, z, y, x) `patches`."""
        workspace, parts = Workspace(), [np.empty((0, CHANNELS), np.float32)]
        for stack, region, points in stacks(patches, self.halo):
            tile, (z, y, x) = space.staged(stack, region, self.halo, workspace), points.T
            wanted = np.zeros(tile.shape[:2], np.int64)
            wanted[z, y] = every_vector(tile)
            parts.append(np.column_stack([channel[z, y, x] for channel in self.over(tile, wanted)]))
        voxels = np.prod(np.subtract(patches.shape[1:], np.multiply(self.halo, 2)))
        return np.concatenate(parts).reshape(len(patches), voxels, CHANNELS)

    def over(self, tile: Tile, wanted: Vectors) -> tuple[Floats, ...]:
        """An array of the tile for each channel."""
        channels = tuple(tile.array(f"relief {number}") for number in range(CHANNELS))
        _store(self.sweep(tile, wanted), channels)
        return channels

    @cached_property
    def _filters(self) -> tuple[tuple[tuple[float, ...], ...], tuple[tuple[float, ...], ...], tuple[float, ...]]:
        soft, wide = (tuple(_gaussian(share * width) for width in self.blur) for share in (_SOFTENING, 1))
        mean = float(np.prod(self.blur)) ** (1 / 3)
        gain = min(GAIN * max(mean, 1) ** 2, _MOST_GAIN)
        return soft, wide, (float(gain), 2 * mean, WALL_CREST, FIBRE_CREST - WALL_CREST)


def every_vector(tile: Tile) -> int:
    """Of one row."""
    return (1 << -(-tile.shape[2] // LANES)) - 1


def swept(sweep: Sweep[Array, Value]) -> Iterator[tuple[Value, Value, Sequence[Value]]]:
    """Within a kernel: the place of each wanted vector, its x, and its channels."""
    levels, wanted, (beside, in_plane, in_space), soft, planes, soft_taps, wide_taps, constants = sweep
    gain, slope_scale, wall_crest, fibre_extra = constants
    (depth, height, _), (plane, row) = levels.shape, levels.steps
    first, second = ([planes.moved((3 * step + i, 0, 0)) for i in range(3)] for step in range(2))

    def each(vectors: Array, z: Value, margin: int) -> Iterator[Value]:
        """The offsets in their plane, in its rows and so many more to each side."""
        for y in span(-margin, height + margin):
            for bit in set_bits(vectors[z, y]):
                yield y * row + (bit - 1) * LANES

    for z in span(-AROUND, depth + AROUND):
        for at in each(in_space, z, AROUND + len(soft_taps[1]) - 1):
            first[0].store(at, _filtered(levels, z * plane + at, plane, soft_taps[0]))
        for at in each(in_space, z, AROUND):
            second[0].store(at, _filtered(first[0], at, row, soft_taps[1]))
        for at in each(in_space, z, AROUND):
            soft.store(z * plane + at, _filtered(second[0], at, 1, soft_taps[2]))
    for z in span(depth):
        for at in each(in_plane, z, max(AROUND, len(wide_taps[1]) - 1)):
            place = z * plane + at
            along_z = _filtered(levels, place, plane, wide_taps[0]), *_extremes(soft, soft, place, plane)
            for target, value in zip(first, along_z, strict=True):
                target.store(at, value)
        for at in each(beside, z, 0):
            along_y = _filtered(first[0], at, row, wide_taps[1]), *_extremes(first[1], first[2], at, row)
            for target, value in zip(second, along_y, strict=True):
                target.store(at, value)
        for y in span(height):
            for bit in set_bits(wanted[z, y]):
                at = y * row + bit * LANES
                here = soft.moved(z * plane + at)
                (dz, dzz), (dy, dyy), (dx, dxx) = _along(here, plane), _along(here, row), _along(here, 1)
                twists = _twist(here, plane, row), _twist(here, plane, 1), _twist(here, row, 1)
                l0, l1, _ = eigenvalues(dzz, dyy, dxx, *twists)
                slope = sqrt(dz * dz + dy * dy + dx * dx)
                # Slope over curvature is the distance to the top of a parabola. A fibre curves a second way.
                curving = maximum(-l0, 0) * wall_crest + maximum(-l1, 0) * fibre_extra
                level, smooth, wide = (
                    levels.load(z * plane + at),
                    here.load(0),
                    _filtered(second[0], at, 1, wide_taps[2]),
                )
                looks = smooth, slope * slope_scale, (smooth - wide) * _BULGE_SCALE
                sharp, off_crest = level + (level - wide) * gain, (slope + 1e-3) / (curving + 1e-6)
                yield z * plane + at, bit * LANES, (*looks, sharp, off_crest, *_extremes(second[1], second[2], at, 1))


@kernel
def _store(sweep: Sweep[Array, Value], channels: Sequence[Array]) -> None:
    for place, _, relief in swept(sweep):
        for channel, value in zip(channels, relief, strict=True):
            channel.store(place, value)


def _radius(sigma: float) -> int:
    return max(int(2.5 * sigma + 0.5), 1)


def _gaussian(sigma: float) -> tuple[float, ...]:
    taps = np.exp(-0.5 * (np.arange(_radius(sigma) + 1) / sigma) ** 2)
    return tuple((taps / (2 * taps.sum() - taps[0])).tolist())


def _spread(vectors: Vectors, reach: int) -> Vectors:
    """Along the first axis."""
    spread = vectors.copy(order="K")
    for k in range(1, reach + 1):
        spread[k:] |= vectors[:-k]
        spread[:-k] |= vectors[k:]
    return spread


def _filtered(source: Array, at: Value, step: Operand, taps: Sequence[Value]) -> Value:
    total = source.load(at) * taps[0]
    for k in range(1, len(taps)):
        total = total + (source.load(at + k * step) + source.load(at - k * step)) * taps[k]
    return total


def _extremes(lows: Array, highs: Array, at: Value, step: Operand) -> tuple[Value, Value]:
    low, high = lows.load(at), highs.load(at)
    for k in range(1, AROUND + 1):
        low = minimum(low, minimum(lows.load(at - k * step), lows.load(at + k * step)))
        high = maximum(high, maximum(highs.load(at - k * step), highs.load(at + k * step)))
    return low, high


def _along(soft: Array, step: Operand) -> tuple[Value, Value]:
    """Slope and curvature."""
    ahead, behind = soft.load(step), soft.load(-step)
    return (ahead - behind) * 0.5, ahead + behind - 2 * soft.load(0)


def _twist(soft: Array, one: Operand, other: Operand) -> Value:
    same = soft.load(one + other) + soft.load(-one - other)
    return (same - soft.load(one - other) - soft.load(other - one)) * 0.25
