"""The built-in features, fused with their weighted sum.

Each pass is separable: it filters along z into planes, along y into rows, and along x into registers, where the
features are formed. So the cost per voxel grows with K, not K³. There are no running sums, whose rounding
would depend on where a block starts.

All passes take the same arguments:

tile     Grey values, as their distance from the global threshold in units of the noise, with the halo around
         them. Rows are padded to whole vectors.
halo     Voxels of `tile` before the first output voxel, in z, y, x.
taps     `Window.taps`, reaching no farther than `halo`. A tuple's length is part of its type, so each K gets its
         own code, with the loops over taps unrolled.
weights  One per feature of the pass. If there are none, the features are written to `out` one by one.
band     Voxels whose value lies outside this open interval are already decided, and may be skipped.
out      (1, z, y, x), to which the weighted sum is added, or (features, z, y, x).
scratch  At least `scratch_size(tile.shape)` floats.

numba's cache notices changes to this file only: after editing simd.py, change this file too.
"""

from typing import Any

import numpy as np

from napari_faith.features.simd import LANES, absolute, any_below, load, maximum, minimum, splat, sqrt, store
from napari_faith.features.window import AxisTaps, Taps
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Floats, Halo

#: The least and the greatest of some levels.
LevelRange = tuple[np.float32, np.float32]
#: Of `simd.py`, which exists only for numba.
Vector = Any


def scratch_size(tile_shape: tuple[int, ...]) -> int:
    return (4 * tile_shape[1] + 6) * tile_shape[2]


@inline
def undecided(tile: Floats, at: int, band: LevelRange) -> Any:
    value = load(tile, at)
    return any_below(maximum(value - band[1], band[0] - value), 0)


@inline
def _row_undecided(tile: Floats, at: int, width: int, band: LevelRange) -> bool:
    for x in range(0, width, LANES):  # noqa: SIM110 (numba has no generators)
        if undecided(tile, at + x, band):
            return True
    return False


@inline
def _emit(features: tuple[Vector, ...], weights: Floats, out: Floats, at: int) -> None:
    if len(weights):
        total = load(out, at)
        for i in range(len(features)):
            total += features[i] * weights[i]
        store(out, at, total)
    else:
        for i in range(len(features)):
            store(out, at + i * (out.size // len(features)), features[i])


@inline
def _correlate(source: Floats, at: int, step: int, taps: AxisTaps) -> tuple[Vector, ...]:
    """Mean, slope and curvature along one axis. The compiler drops those that the caller ignores."""
    centre = load(source, at)
    mean, slope, curvature = centre * taps[0][0], splat(0), centre * taps[0][2]
    for k in range(1, len(taps)):
        ahead, behind = load(source, at + k * step), load(source, at - k * step)
        mean += (ahead + behind) * taps[k][0]
        slope += (ahead - behind) * taps[k][1]
        curvature += (ahead + behind) * taps[k][2]
    return mean, slope, curvature


@inline
def _twice_cos_of_third(cosine: Vector) -> Vector:
    """2 cos(arccos(cosine) / 3), to within 3e-6. As a function of √(1 + cosine) it is nearly a straight line."""
    s = sqrt(maximum(cosine + 1, 0))
    return 1.00000241 + s * (0.81636631 + s * (-0.10994413 + s * (0.0337978 + s * (-0.0096522 + s * 0.00148237))))


@inline
def eigenvalues(zz: Vector, yy: Vector, xx: Vector, zy: Vector, zx: Vector, yx: Vector) -> tuple[Vector, ...]:
    """Of a symmetric 3 × 3 matrix, ascending, by the trigonometric solution of its cubic."""
    mean = (zz + yy + xx) * (1 / 3)
    a, b, c = zz - mean, yy - mean, xx - mean
    square = (a * a + b * b + c * c) * (1 / 6) + (zy * zy + zx * zx + yx * yx) * (1 / 3)
    spread = sqrt(square)
    determinant = a * (b * c - yx * yx) - zy * (zy * c - yx * zx) + zx * (zy * yx - b * zx)
    cosine = determinant / (2 * square * spread + 1e-30)
    up, down = spread * _twice_cos_of_third(cosine), spread * _twice_cos_of_third(0 - cosine)
    return mean - down, mean + (down - up), mean + up


@inline
def _shape_features(smooth: Vector, edge: Vector, l0: Vector, l1: Vector, l2: Vector) -> tuple[Vector, ...]:
    """In the order of `catalogue.SHAPE`."""
    sheet = maximum(0 - l0 - maximum(absolute(l1), absolute(l2)), 0)
    ridge = maximum(sheet - edge, 0)
    tube = maximum(0 - l1 - absolute(l2), 0)
    per_contrast = 1 / (absolute(l0) + edge + 1)
    return smooth, edge, sheet, ridge, tube, sheet * per_contrast, tube * per_contrast, l0, l1, l2


@kernel
def shape_pass(
    tile: Floats,
    halo: Halo,
    taps: Taps,
    weights: Floats,
    band: LevelRange,
    out: Floats,
    scratch: Floats,
) -> None:
    """Features of the quadratic that fits each window best."""
    _, depth, height, width = out.shape
    row = tile.shape[2]
    plane = tile.shape[1] * row
    ry = len(taps[1]) - 1
    rows = 3 * plane
    for z in range(depth):
        ready = 0
        for y in range(height):
            line = (y + halo[1]) * row
            centre = (z + halo[0]) * plane + line + halo[2]
            if not _row_undecided(tile, centre, width, band):
                continue
            for at in range(max(ready, line - ry * row), line + (ry + 1) * row, LANES):
                along_z = _correlate(tile, (z + halo[0]) * plane + at, plane, taps[0])
                for order in range(3):  # interleaved, so that the next loop needs a third of the addresses
                    store(scratch, 3 * at + order * LANES, along_z[order])
            ready = line + (ry + 1) * row
            for x in range(0, row, LANES):
                at = 3 * (line + x)
                mean, dy, dyy = _correlate(scratch, at, 3 * row, taps[1])
                dz, dzy, _ = _correlate(scratch, at + LANES, 3 * row, taps[1])
                dzz, _, _ = _correlate(scratch, at + 2 * LANES, 3 * row, taps[1])
                along_y = mean, dy, dz, dyy, dzy, dzz
                for i in range(6):
                    store(scratch, rows + i * row + x, along_y[i])
            for x in range(0, width, LANES):
                if not undecided(tile, centre + x, band):
                    continue
                at = rows + halo[2] + x
                mean, dx, dxx = _correlate(scratch, at, 1, taps[2])
                dy, dyx, _ = _correlate(scratch, at + row, 1, taps[2])
                dz, dzx, _ = _correlate(scratch, at + 2 * row, 1, taps[2])
                dyy, _, _ = _correlate(scratch, at + 3 * row, 1, taps[2])
                dzy, _, _ = _correlate(scratch, at + 4 * row, 1, taps[2])
                dzz, _, _ = _correlate(scratch, at + 5 * row, 1, taps[2])
                l0, l1, l2 = eigenvalues(dzz, dyy, dxx, dzy, dzx, dyx)
                features = _shape_features(mean, sqrt(dz * dz + dy * dy + dx * dx), l0, l1, l2)
                _emit(features, weights, out, (z * height + y) * width + x)


@inline
def _pool(source: Floats, at: int, step: int, radius: int, apart: int) -> tuple[Vector, ...]:
    """Mean, variance, minimum and maximum along one axis.

    `source` holds those four for the axes already pooled, `apart` floats apart, or plain voxels if `apart` is 0.
    Squares are taken about the centre, so that a flat window far from the threshold has no variance.
    """
    centre = load(source, at)
    total, squares, low, high = splat(0), splat(0), centre, centre
    for k in range(-radius, radius + 1):
        here = at + k * step
        offset = load(source, here) - centre
        total += offset
        squares += offset * offset + load(source, here + apart) if apart else offset * offset
        low = minimum(low, load(source, here + 2 * apart))
        high = maximum(high, load(source, here + 3 * apart))
    share = 1 / (2 * radius + 1)
    shift = total * share
    return centre + shift, squares * share - shift * shift, low, high


@kernel
def box_pass(
    tile: Floats,
    halo: Halo,
    taps: Taps,
    weights: Floats,
    band: LevelRange,
    out: Floats,
    scratch: Floats,
) -> None:
    """Statistics of each window's grey values, in the order of `catalogue.BOX`."""
    _, depth, height, width = out.shape
    row = tile.shape[2]
    plane = tile.shape[1] * row
    rz, ry, rx = len(taps[0]) - 1, len(taps[1]) - 1, len(taps[2]) - 1
    rows = 4 * plane
    for z in range(depth):
        ready = 0
        for y in range(height):
            line = (y + halo[1]) * row
            centre = (z + halo[0]) * plane + line + halo[2]
            if not _row_undecided(tile, centre, width, band):
                continue
            for at in range(max(ready, line - ry * row), line + (ry + 1) * row, LANES):
                pooled = _pool(tile, (z + halo[0]) * plane + at, plane, rz, 0)
                for i in range(4):
                    store(scratch, i * plane + at, pooled[i])
            ready = line + (ry + 1) * row
            for x in range(0, row, LANES):
                pooled = _pool(scratch, line + x, row, ry, plane)
                for i in range(4):
                    store(scratch, rows + i * row + x, pooled[i])
            for x in range(0, width, LANES):
                if undecided(tile, centre + x, band):
                    mean, variance, low, high = _pool(scratch, rows + halo[2] + x, 1, rx, row)
                    variance = maximum(variance, 0)
                    features = mean, low, high, sqrt(variance), 4 / (4 + variance)
                    _emit(features, weights, out, (z * height + y) * width + x)
