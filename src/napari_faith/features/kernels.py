"""The built-in features, fused with their weighted sum.

Each pass is separable: it filters along z into planes, along y into rows, and along x into registers, where the
features are formed. So in a whole tile the cost per voxel grows with K, not K³. Where only a few voxels are wanted,
their windows are packed one to a lane, and go through the same passes to the same bits. There are no running sums,
whose rounding would depend on where a block starts. Each K is compiled, in a fraction of a second.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, NamedTuple, TypeVar

from napari_faith.compiler import (
    LANES,
    Array,
    Operand,
    Value,
    Variable,
    as_long_as,
    kernel,
    maximum,
    minimum,
    span,
    sqrt,
    transposed,
    when,
)
from napari_faith.features.catalogue import BOX, SHAPE
from napari_faith.typing import Shape

#: The features of one window, in the order in which they are computed.
PER_WINDOW = (*SHAPE, *BOX)
#: So many planes and rows of a tile's size hold all that is filtered along z and y.
SCRATCH_PLANES, SCRATCH_ROWS = 4, 6
_UNROLLED = 3
#: Up to the second order in all.
_QUADRATIC = (3,), (3, 2, 1), (3, 2, 1, 2, 1, 1)

#: Gives the vectors, one for each channel, that lie so many voxels along an axis.
_Reader = Callable[[Operand], Sequence[Value]]
#: Filters those along an axis.
_Filter = Callable[[_Reader, int], Sequence[Value]]
#: Whether any of the voxels of the vector at an offset is wanted. None stands for all.
_Wanted = Callable[[Value], Value] | None

#: Of each window, along z, y and x.
_Radii = Sequence[Shape]

A = TypeVar("A")


class Passes(NamedTuple, Generic[A]):
    """The kernels' tables for the filter passes, each an array with a row for each window."""

    #: Whether the features of `SHAPE` are needed, and whether those of `BOX`.
    needs: A
    #: `Window.taps`, in one row.
    taps: A
    #: In the order of `PER_WINDOW`.
    weights: A


@kernel
def sum_over(
    levels: Array, passes: Passes[Array], band: Sequence[Value], out: Array, scratch: Array, *, radii: _Radii
) -> None:
    """Add the weighted sum to `out`, at least where the level lies in `band`. Both are arrays of one tile."""
    depth, height, width = levels.shape
    for z in span(depth):
        plane, sums = levels.moved((z, 0, 0)), out.moved((z, 0, 0))

        def wanted(at: Value, plane: Array = plane) -> Value:
            return is_in(plane.load(at), band).any()

        for window, first, at, features in _features(
            plane, (*levels.steps, 1), height, width, passes, radii, scratch, wanted
        ):
            sums.store(at, _weighted(sums.load(at), features, passes.weights.moved((window, first))))


@kernel
def sum_at(
    levels: Array,
    places: Array,
    passes: Passes[Array],
    reach: Sequence[Value],
    out: Array,
    each: Array,
    scratch: Array,
    *,
    radii: _Radii,
) -> None:
    """Add the weighted sum at `places` to `out`. If `each` has rows, they get the features, window after window.

    `reach` is the radius of the widest window that is needed.
    """
    count, (rz, ry, rx) = places.shape[0], radii[0]
    row = (2 * rx + 1) * LANES
    plane = (2 * ry + 1) * row
    steps = plane, row, LANES
    packed = scratch.moved(rz * plane + ry * row + rx * LANES)
    scratch = scratch.moved((2 * rz + 1) * plane + LANES * LANES)
    for start in span(0, count, LANES):
        centres = [levels.moved(places[minimum(start + lane, count - 1)]) for lane in range(LANES)]
        for z in span(-reach[0], reach[0] + 1):
            for y in span(-reach[1], reach[1] + 1):
                for x in span(-reach[2], reach[2] + 1, LANES):
                    at, target = levels.offset((z, y, x)), packed.moved(z * plane + y * row + x * LANES)
                    # What goes past the end of a row is overwritten by the next.
                    for k, column in enumerate(transposed([centre.load(at) for centre in centres])[: 2 * rx + 1]):
                        target.store(k * LANES, column)
        for window, first, _, features in _features(packed, steps, 1, LANES, passes, radii, scratch, None):
            out.store(start, _weighted(out.load(start), features, passes.weights.moved((window, first))))
            with when(each.shape[0] > 0):
                for number, feature in enumerate(features, first):
                    each.store((window * len(PER_WINDOW) + number, start), feature)


@kernel
def weigh(each: Array, passes: Passes[Array], out: Array) -> None:
    """Add the weighted sum of the features that `sum_at` has given to `out`, to the same bits."""
    for start in span(0, out.shape[0], LANES):
        features = [each.load((row, start)) for row in range(2 * len(PER_WINDOW))]
        out.store(start, _weighted(out.load(start), features, passes.weights))


@kernel
def smoothed_over(levels: Array, passes: Passes[Array], out: Array, scratch: Array, *, radii: _Radii) -> None:
    """Do what `sum_over` does for all levels if only the smoothed ones have weights, in a fifth of the time."""
    depth, height, width = levels.shape
    for z in span(depth):
        plane, sums = levels.moved((z, 0, 0)), out.moved((z, 0, 0))
        for window, radius in enumerate(radii):
            with when(passes.needs[window, 0] != 0):
                smoothing = _fitting(radius, passes.taps.moved((window, 0)), ((1,),) * 3)
                for at, mean in _separably(smoothing, plane, (*levels.steps, 1), height, width, radius, scratch, None):
                    sums.store(at, _weighted(sums.load(at), mean, passes.weights.moved((window, 0))))


def is_in(levels: Value, band: Sequence[Value]) -> Value:
    """Tell which levels reach the first value of `band`, and fall short of the second."""
    return (levels >= band[0]) & (levels < band[1])


def invariants(zz: Value, yy: Value, xx: Value, zy: Value, zx: Value, yx: Value) -> tuple[Value, Value, Value]:
    """Return the mean of a symmetric matrix's three eigenvalues, half their variance, and their product about it."""
    mean = (zz + yy + xx) * (1 / 3)
    a, b, c = zz - mean, yy - mean, xx - mean
    square = (a * a + b * b + c * c) * (1 / 6) + (zy * zy + zx * zx + yx * yx) * (1 / 3)
    return mean, square, a * (b * c - yx * yx) - zy * (zy * c - yx * zx) + zx * (zy * yx - b * zx)


def eigenvalues(mean: Value, square: Value, determinant: Value) -> tuple[Value, Value, Value]:
    """Return the ascending eigenvalues from the `invariants`, by the trigonometric solution of the cubic."""
    spread = sqrt(square)
    cosine = determinant / (2 * square * spread + 1e-30)
    up, down = spread * _twice_cos_of_third(cosine), spread * _twice_cos_of_third(-cosine)
    return mean - down, mean + (down - up), mean + up


def _twice_cos_of_third(cosine: Value) -> Value:
    """Return 2 cos(arccos(cosine) / 3), to within 3e-6. As a function of √(1 + cosine) it is nearly a straight line."""
    s = sqrt(maximum(cosine + 1, 0))
    return 1.00000241 + s * (0.81636631 + s * (-0.10994413 + s * (0.0337978 + s * (-0.0096522 + s * 0.00148237))))


def _weighted(total: Value, features: Sequence[Value], weights: Array) -> Value:
    for number, feature in enumerate(features):
        total = total + feature * weights[number]
    return total


def _features(
    plane: Array,
    steps: Sequence[Operand],
    height: Operand,
    width: Operand,
    passes: Passes[Array],
    radii: _Radii,
    scratch: Array,
    wanted: _Wanted,
) -> Iterator[tuple[int, int, Value, Sequence[Value]]]:
    """Yield for each pass and vector: the window, the number of the pass's first feature, the offset, the features."""
    for window, radius in enumerate(radii):
        where = plane, steps, height, width, radius, scratch, wanted
        with when(passes.needs[window, 0] != 0):
            for at, fitted in _separably(_fitting(radius, passes.taps.moved((window, 0))), *where):
                yield window, 0, at, _shape_features(*fitted)
        with when(passes.needs[window, 1] != 0):
            for at, (mean, variance, low, high) in _separably(_pooling(radius), *where):
                variance = maximum(variance, 0)
                yield window, len(SHAPE), at, (mean, low, high, sqrt(variance), 4 / (4 + variance))


def _separably(
    along: _Filter,
    plane: Array,
    steps: Sequence[Operand],
    height: Operand,
    width: Operand,
    radius: Shape,
    scratch: Array,
    wanted: _Wanted,
) -> Iterator[tuple[Value, Sequence[Value]]]:
    """Yield the offset of each wanted vector of a plane, and its windows filtered along all axes."""
    (z_step, y_step, x_step), (_, ry, rx) = steps, radius
    margin = rx * x_step
    length = Variable(width + 2 * margin + LANES - 1) & -LANES
    rows, planes, ready = scratch, scratch.moved(SCRATCH_ROWS * length), Variable(0)
    for y in span(height):
        line = y * y_step
        with _if_any(wanted, line, width):
            for number in span(maximum(ready, y), y + 2 * ry + 1):
                for x in span(0, length, LANES):
                    source = plane.moved((number - ry) * y_step + x - margin)
                    along_z = along(_reader(source, z_step, 0, 1), 0)
                    for i, value in enumerate(along_z):  # interleaved, so that the next loop needs few addresses
                        planes.store((number * length + x) * len(along_z) + i * LANES, value)
            ready.set(y + 2 * ry + 1)
            for x in span(0, length, LANES):
                source = planes.moved(((y + ry) * length + x) * len(along_z))
                along_y = along(_reader(source, length * len(along_z), LANES, len(along_z)), 1)
                for i, value in enumerate(along_y):
                    rows.store(i * length + x, value)
            for x in span(0, width, LANES):
                with when(wanted(line + x)) if wanted else nullcontext():
                    yield line + x, along(_reader(rows.moved(margin + x), x_step, length, len(along_y)), 2)


def _reader(source: Array, step: Operand, apart: Operand, channels: int) -> _Reader:
    return lambda k: [source.load(k * step + i * apart) for i in range(channels)]


def _if_any(wanted: _Wanted, line: Value, width: Operand) -> AbstractContextManager[None]:
    if wanted is None:
        return nullcontext()
    x = Variable(0)
    with as_long_as(lambda: (x < width) & ~wanted(line + x)):
        x += LANES
    return when(x < width)


def _farther(radius: int) -> Iterable[Operand]:
    """Return the distances from 2 to `radius`. Unrolled they run twice as fast, but many would take long to compile."""
    return range(2, radius + 1) if radius <= _UNROLLED else span(2, radius + 1)


def _fitting(radius: Shape, taps: Array, orders: Sequence[Shape] = _QUADRATIC) -> _Filter:
    """Return the filter that takes, along each axis, so many of the mean, slope and curvature of each channel."""
    starts = 0, 3 * (radius[0] + 1), 3 * (radius[0] + radius[1] + 2)
    held = [taps[i] for i in range(3 * (sum(radius) + 3))]  # or each store would force them to be read again

    def tap_at(index: Operand) -> Value:
        return held[index] if isinstance(index, int) else taps[index]

    def along(read: _Reader, axis: int) -> Sequence[Value]:
        terms = [(channel, order) for channel, count in enumerate(orders[axis]) for order in range(count)]

        def at(k: Operand) -> list[Value]:
            ahead, behind = read(k), read(-k)
            tap = [tap_at(starts[axis] + 3 * k + order) for order in range(3)]
            return [(ahead[c] - behind[c] if order == 1 else ahead[c] + behind[c]) * tap[order] for c, order in terms]

        centre = read(0)
        sums = [
            Variable(term if order == 1 else centre[channel] * tap_at(starts[axis] + order) + term)
            for term, (channel, order) in zip(at(1), terms, strict=True)
        ]
        for k in _farther(radius[axis]):
            for total, term in zip(sums, at(k), strict=True):
                total += term
        return sums

    return along


def _shape_features(
    mean: Value, dx: Value, dxx: Value, dy: Value, dyx: Value, dyy: Value, dz: Value, dzx: Value, dzy: Value, dzz: Value
) -> Sequence[Value]:
    """Return the features of the quadratic that fits the window best, in the order of `SHAPE`."""
    l0, l1, l2 = eigenvalues(*invariants(dzz, dyy, dxx, dzy, dzx, dyx))
    edge = sqrt(dz * dz + dy * dy + dx * dx)
    sheet = maximum(-l0 - maximum(abs(l1), abs(l2)), 0)
    ridge = maximum(sheet - edge, 0)
    tube = maximum(-l1 - abs(l2), 0)
    per_contrast = 1 / (abs(l0) + edge + 1)
    return mean, edge, sheet, ridge, tube, sheet * per_contrast, tube * per_contrast, l0, l1, l2


def _pooling(radius: Shape) -> _Filter:
    """Return the filter for the mean, variance, minimum and maximum.

    Squares are taken about the centre, so that a flat window far from the threshold has no variance.
    """
    shares = [1.0 / (2 * r + 1) for r in radius]

    def along(read: _Reader, axis: int) -> Sequence[Value]:
        def pooled(k: Operand) -> tuple[Value, Value, Value, Value]:
            """Pool the two voxels at distance `k` from the centre."""
            ahead, behind = read(k), read(-k)
            a, b = ahead[0] - centre[0], behind[0] - centre[0]
            if axis == 0:
                return a + b, a * a + b * b, minimum(ahead[0], behind[0]), maximum(ahead[0], behind[0])
            squares = a * a + (b * b + (ahead[1] + behind[1]))
            return a + b, squares, minimum(ahead[2], behind[2]), maximum(ahead[3], behind[3])

        centre = read(0)
        total, squares, low, high = map(Variable, pooled(1))
        for more in map(pooled, _farther(radius[axis])):
            total += more[0]
            squares += more[1]
            low.set(minimum(low, more[2]))
            high.set(maximum(high, more[3]))
        shift = total * shares[axis]
        variance = (squares + centre[1] if axis else squares) * shares[axis] - shift * shift
        return centre[0] + shift, variance, minimum(low, centre[2 if axis else 0]), maximum(high, centre[-1])

    return along
