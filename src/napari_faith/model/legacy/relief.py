"""The relief is a scan's shape at the scale of its own blur, which drawing, sealing and correcting ask of a voxel.

As in kernels.py, values are levels and there are no running sums. Only the vectors that are asked for are computed,
with what they need around them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from napari_faith.compiler import (
    LANES,
    Array,
    Operand,
    Value,
    Variable,
    kernel,
    maximum,
    minimum,
    set_bits,
    span,
    sqrt,
    when,
)
from napari_faith.features.kernels import eigenvalues, invariants
from napari_faith.features.tiles import Tile, Vectors
from napari_faith.typing import Floats, Points, Triple, Voxels

A = TypeVar("A")
V = TypeVar("V")

#: SOFT is the scan with its noise smoothed away, SLOPE how much that changes across twice the blur, and BULGE how far
#: it stands above its surroundings. These are a voxel's *descriptors*. SHARP is the sharpened scan. OFF_CREST is the
#: distance from the middle of a wall or fibre, and 1 at the edge of its crest. LOW and HIGH are the least and the
#: greatest SOFT within `AROUND` voxels.
SOFT, SLOPE, BULGE, SHARP, OFF_CREST, LOW, HIGH = range(7)
CHANNELS, DESCRIPTORS = 7, 3
AROUND = 2

#: Three for each of two steps of a filter, and those of SOFT that lie around the present one.
_PLANES = 6 + 2 * AROUND + 1

#: The width of the Gaussian behind SOFT, over the blur. Wider ones would merge walls that lie close.
_SOFTENING = 0.65
#: Makes a wall's BULGE about as large as its contrast, so that the three descriptors count alike.
_BULGE_SCALE = 6.0
#: A wall's crest reaches half a voxel to each side, which a parabola through a blurred wall measures as this.
#: A fibre's needs more to stay in one piece: half a voxel's diagonal.
WALL_CREST, FIBRE_CREST = 0.63, 0.85
#: Undoing a blur takes a gain that grows with its square, once it exceeds a voxel. Past the upper limit,
#: it would mostly raise noise.
GAIN, _MOST_GAIN = 1.25, 4.0


class Sweep(NamedTuple, Generic[A, V]):
    """The arrays and constants that `swept` needs of a tile."""

    levels: A
    #: The vectors that are wanted.
    wanted: A
    #: Those that lie beside them along x, those near these in their plane, and those near these in space. They count
    #: from one vector before the row, and include the halo.
    needed: tuple[A, A, A]
    planes: A
    #: From the centre outwards, for each axis.
    soft_taps: tuple[tuple[V, ...], ...]
    wide_taps: tuple[tuple[V, ...], ...]
    constants: tuple[V, ...]


class Bend(NamedTuple):
    """The slope of SOFT and the `invariants` of its curvature, from which a slow step leads to OFF_CREST."""

    slope: Value
    mean: Value
    square: Value
    determinant: Value

    def off_crest(self) -> Value:
        """Return OFF_CREST as slope over curvature, the distance to a parabola's top. A fibre curves a second way."""
        l0, l1, _ = eigenvalues(self.mean, self.square, self.determinant)
        curving = maximum(-l0, 0) * WALL_CREST + maximum(-l1, 0) * (FIBRE_CREST - WALL_CREST)
        return (self.slope + 1e-3) / (curving + 1e-6)

    def may_be_within(self, off_crest: Value) -> Value:
        """Rule out most vectors quickly, by the bounds l0 ≥ mean − 2s and l1 ≥ mean − s, where s = √square."""
        spread = sqrt(self.square) * 1.001
        most = maximum(2 * spread - self.mean, 0) * WALL_CREST + maximum(spread - self.mean, 0) * (
            FIBRE_CREST - WALL_CREST
        )
        return self.slope <= (most * 1.001 + 1e-6) * off_crest


@dataclass(frozen=True)
class Relief:
    """The filters for a scan whose edges are blurred by a Gaussian of `blur` voxels along each axis."""

    blur: Triple

    @cached_property
    def halo(self) -> tuple[int, int, int]:
        z, y, x = (max(_radius(_SOFTENING * width) + AROUND, _radius(width)) for width in self.blur)
        return z, y, x

    def sweep(self, tile: Tile, wanted: Vectors) -> Sweep[Voxels, float]:
        (depth, height), (_, reach, _) = wanted.shape, self.halo
        needed = np.zeros((3, depth + 2 * AROUND, height + 2 * reach), np.int64)
        beside, in_plane, in_space = needed[:, AROUND:, reach:]
        _spread(wanted, reach, beside, in_plane, in_space)
        planes = tile.workspace.array("planes", (_PLANES, tile.padded_shape[1] + 2, tile.padded_shape[2]))
        return Sweep(tile.levels, wanted, (beside, in_plane, in_space), planes[:, tile.halo[1] + 1 :], *self._filters)

    def over(self, tile: Tile, wanted: Vectors) -> tuple[Floats, ...]:
        """Return an array of the tile for each channel."""
        channels = tuple(tile.array(f"relief {number}") for number in range(CHANNELS))
        _store(self.sweep(tile, wanted), channels)
        return channels

    def curving(self, channels: Floats) -> Floats:
        """Return the slope of SOFT at which OFF_CREST would be 1. The first axis holds the channels."""
        return np.asarray((channels[SLOPE] / self._filters[2][1] + 1e-3) / channels[OFF_CREST])

    @cached_property
    def _filters(self) -> tuple[tuple[tuple[float, ...], ...], tuple[tuple[float, ...], ...], tuple[float, ...]]:
        soft, wide = (tuple(_gaussian(share * width) for width in self.blur) for share in (_SOFTENING, 1))
        mean = float(np.prod(self.blur)) ** (1 / 3)
        gain = min(GAIN * max(mean, 1) ** 2, _MOST_GAIN)
        return soft, wide, (float(gain), 2 * mean)


def swept(sweep: Sweep[Array, Value]) -> Iterator[tuple[Value, dict[int, Value], Bend]]:
    """Yield, within a kernel, the place of each wanted vector, its channels but for OFF_CREST, and its bend."""
    levels, wanted, (beside, in_plane, in_space), planes, soft_taps, wide_taps, (gain, slope_scale) = sweep
    (depth, height, _), (plane, row) = levels.shape, levels.steps
    first, second = ([planes.moved((3 * step + i, 0, 0)) for i in range(3)] for step in range(2))
    ring = [Variable(planes.offset((number, 0, 0))) for number in range(6, _PLANES)]

    def each(vectors: Array, z: Value, margin: int) -> Iterator[Value]:
        """Yield the offsets of a plane's `vectors`, in its rows and `margin` more to each side."""
        for y in span(-margin, height + margin):
            for bit in set_bits(vectors[z, y]):
                yield y * row + (bit - 1) * LANES

    for ahead in span(-AROUND, depth + AROUND):
        for slot, offset in zip(ring, [Value(slot.raw) for slot in (*ring[1:], ring[0])], strict=True):
            slot.set(offset)
        soft, z = [planes.moved(slot) for slot in ring], ahead - AROUND
        for at in each(in_space, ahead, AROUND + len(soft_taps[1]) - 1):
            first[0].store(at, _filtered(levels, ahead * plane + at, plane, soft_taps[0]))
        for at in each(in_space, ahead, AROUND):
            second[0].store(at, _filtered(first[0], at, row, soft_taps[1]))
        for at in each(in_space, ahead, AROUND):
            soft[-1].store(at, _filtered(second[0], at, 1, soft_taps[2]))
        with when(z >= 0):
            for at in each(in_plane, z, max(AROUND, len(wide_taps[1]) - 1)):
                column = [one.load(at) for one in soft]
                wide = _filtered(levels, z * plane + at, plane, wide_taps[0])
                for target, value in zip(first, (wide, reduce(minimum, column), reduce(maximum, column)), strict=True):
                    target.store(at, value)
            for at in each(beside, z, 0):
                along_y = _filtered(first[0], at, row, wide_taps[1]), *_extremes(first[1], first[2], at, row)
                for filtered, value in zip(second, along_y, strict=True):
                    filtered.store(at, value)
            for y in span(height):
                for bit in set_bits(wanted[z, y]):
                    at = y * row + bit * LANES
                    bend = _bend([one.moved(at) for one in soft[AROUND - 1 : AROUND + 2]], row)
                    level, smooth = levels.load(z * plane + at), soft[AROUND].load(at)
                    wide = _filtered(second[0], at, 1, wide_taps[2])
                    low, high = _extremes(second[1], second[2], at, 1)
                    relief = {SOFT: smooth, SLOPE: bend.slope * slope_scale, BULGE: (smooth - wide) * _BULGE_SCALE}
                    yield z * plane + at, relief | {SHARP: level + (level - wide) * gain, LOW: low, HIGH: high}, bend


@kernel
def _store(sweep: Sweep[Array, Value], channels: Sequence[Array]) -> None:
    for place, relief, bend in swept(sweep):
        for number, value in (relief | {OFF_CREST: bend.off_crest()}).items():
            channels[number].store(place, value)


@kernel
def _spread(wanted: Array, reach: Value, beside: Array, in_plane: Array, in_space: Array) -> None:
    depth, height = wanted.shape
    for z in span(depth):
        for y in span(height):
            word = wanted[z, y]
            beside[z, y] = word = word | word << 1 | word << 2
            for other in span(y - reach, y + reach + 1):
                in_plane[z, other] |= word
        for y in span(-reach, height + reach):
            for k in range(-AROUND, AROUND + 1):
                in_space[z + k, y] |= in_plane[z, y]


def _radius(sigma: float) -> int:
    return max(int(2.5 * sigma + 0.5), 1)


def _gaussian(sigma: float) -> tuple[float, ...]:
    taps = np.exp(-0.5 * (np.arange(_radius(sigma) + 1) / sigma) ** 2)
    return tuple((taps / (2 * taps.sum() - taps[0])).tolist())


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


def _bend(soft: Sequence[Array], row: Value) -> Bend:
    """Return the bend at a voxel, from three planes of SOFT that are each counted from it."""

    def at(step: Points) -> Value:
        z, y, x = map(int, step)
        return soft[z + 1].load(y * row + x)

    steps, centre = np.eye(3, dtype=np.int64), soft[1].load(0)
    dz, dy, dx = ((at(step) - at(-step)) * 0.5 for step in steps)
    curvatures = (at(step) + at(-step) - 2 * centre for step in steps)
    twists = ((at(a + b) + at(-a - b) - at(a - b) - at(b - a)) * 0.25 for a, b in combinations(steps, 2))
    return Bend(sqrt(dz * dz + dy * dy + dx * dx), *invariants(*curvatures, *twists))
