"""The balls that fill a structure are found here: those that touch its surface in two directions or more.

A cell whose neighbours have their nearest points in other directions lies by the middle of the structure. Its ball
moves uphill, off the grid, until it is held. Each point that it touches stands for a small disc in its tangent plane.
"""

import math

import numpy as np

from napari_faith.engine.labelling import Int32s
from napari_faith.measurement.structure.evening import NORMAL
from napari_faith.measurement.structure.nearest import OUTSIDE, square_distance
from napari_faith.system.jit import borrowing, inline, kernel
from napari_faith.typing import Doubles, Floats, Mask, Triple, Voxels

#: A cell of the structure lies beyond the region that is measured, or in it.
BEYOND, WITHIN = 1, 2
#: The columns of a ball after its centre. Its slope is how fast it would grow if it moved on: 0 if it is held from
#: opposite sides, and 1 if it rests on one. Its reach is a little more than its radius, to cover the voxels' steps.
#: It is cut if only the border keeps it from growing. If it lies between two sheets, it has their normal, or else NaN.
#: Its growth is in doubt if it would move on, and the border is near.
RADIUS, SLOPE, REACH, IS_CUT, IN_DOUBT, COLUMNS = 6, 7, 8, 9, 10, 11
#: The column of a point that says how near to the border it is the last of its surface.
RIM = 6
#: Up to this slope a ball lies on a mid-axis, and not in a wedge that leads to an edge. Its contacts are 140° apart.
MID_AXIS = 0.35
#: Up to this one it is held so well that no surface beyond the border could make it much smaller.
_HELD = 0.15
#: Above this one, at 60°, a ball adds nothing to its larger neighbour.
_STEEPEST = 0.87
#: In voxels: the radius of a point's disc.
_DISC = 0.7
#: In voxels: how far a voxel may lie from a ball by the roughness of the surface.
_SLACK = 0.1
#: The cosine from which contacts lie on one line.
_PARALLEL = 0.9
#: From this depth in cells, the balls on a slope are so alike that every second will do. That takes up to 0.5 % off.
_DEEP = 4.5
_MOST_CONTACTS, _STEPS = 40, 8


@kernel
def find_balls(
    structure: Mask,
    nearest: Int32s,
    cells: Int32s,
    points: Floats,
    size: Doubles,
    voxel: Doubles,
    core: Voxels,
    walls: Doubles,
    radii: tuple[float, float],
) -> tuple[Floats, bool]:
    """Return the balls of the cells in the `core` whose depth lies between two `radii`, and whether any is deeper.

    The `walls` are the two corners of the whole volume. `size` is that of a cell, and `voxel` that of the mask's.
    """
    balls, count, is_deeper = np.empty((1024, COLUMNS), np.float32), 0, False
    contacts, seen = np.empty((_MOST_CONTACTS, 4)), np.empty(_MOST_CONTACTS, np.int32)
    cell, scales, rims = (size * size).sum(), (1 / voxel[0], 1 / voxel[1], 1 / voxel[2]), _rims(points, walls, size)
    visits, visit = np.zeros(len(points) + 1, np.int32), 0
    kinds, sites, (depth, height, width) = structure.reshape(-1), nearest.reshape(-1), nearest.shape
    deep = math.inf if radii[0] else (_DEEP * size[2]) ** 2  # the coarser levels have few cells
    for z in range(core[0, 0], core[1, 0]):
        for y in range(core[0, 1], core[1, 1]):
            # The rows start by chance, or all that is passed over could lie in one plane.
            phase = ((z * 0x9E3779B1 ^ y * 0x85EBCA6B) & 0x7FFFFFFF) * 0x2C1B3C6D >> 30
            while count + nearest.shape[2] > len(balls):
                balls = _doubled(balls)
            for x in range(core[0, 2], core[1, 2]):
                own = nearest[z, y, x]
                if own == OUTSIDE:
                    continue
                cz, cy, cx = (z + 0.5) * size[0], (y + 0.5) * size[1], (x + 0.5) * size[2]
                square = square_distance(points, own, cz, cy, cx) if own >= 0 else math.inf
                is_inner = 0 < z < depth - 1 and 0 < y < height - 1 and 0 < x < width - 1
                if not is_inner and square > cell and _is_in_a_sliver(nearest, z, y, x):
                    continue
                if square > radii[1] ** 2:
                    is_deeper = True
                    continue
                if square < radii[0] ** 2:
                    continue
                at = (z * height + y) * width + x
                if (
                    is_inner
                    and square >= cell
                    and _is_plain(kinds, sites, points, at, width, height * width, square, cell)
                ):
                    continue
                if (x + phase) & 1 and square > deep and _is_on_a_slope(nearest, points, size, z, y, x, square):
                    continue
                is_middle, is_at_edge = _survey(structure, nearest, cells, points, size, z, y, x, square, cell)
                if not (is_middle or is_at_edge):
                    continue
                visit += 1
                found = _gather(nearest, cells, z, y, x, seen, visits, visit)
                for k in range(found):
                    _touch(points, seen[k], cz, cy, cx, scales, rims, contacts, k)
                radius, dz, dy, dx = _uphill(contacts, found, size)
                is_on_rim = False
                for k in range(found):
                    is_on_rim |= _touch(points, seen[k], cz + dz, cy + dy, cx + dx, scales, rims, contacts, k)
                later, gz, gy, gx = _uphill(contacts, found, size)
                slope = math.sqrt((gz / size[0]) ** 2 + (gy / size[1]) ** 2 + (gx / size[2]) ** 2)
                is_loose = slope > _STEEPEST
                if slope <= MID_AXIS:  # any other would move past the contacts that are known
                    radius, dz, dy, dx = later, dz + gz, dy + gy, dx + gx
                if (is_loose and not is_at_edge) or (slope > MID_AXIS and structure[z, y, x] == BEYOND) or radius <= 0:
                    continue
                ball, count = balls[count], count + 1
                ball[0], ball[1], ball[2], ball[RADIUS], ball[SLOPE] = cz + dz, cy + dy, cx + dx, radius, slope
                ball[REACH] = math.sqrt(radius * radius + cell / 6) + _SLACK
                ball[IS_CUT] = is_loose or (is_on_rim and slope > MID_AXIS)
                room = math.inf
                for axis in range(3):
                    room = min(room, ball[axis] - walls[0, axis], walls[1, axis] - ball[axis])
                ball[IN_DOUBT] = slope > _HELD and room < radius
                ball[NORMAL], ball[NORMAL + 1], ball[NORMAL + 2] = _sheet_normal(contacts, found * (slope <= MID_AXIS))
    return balls[:count], is_deeper


@borrowing
def _is_plain(
    structure: Mask, nearest: Int32s, points: Floats, at: int, row: int, layer: int, square: float, cell: float
) -> bool:
    """Tell, with no branch, that `_survey` would find nothing at a cell. That holds for nine in ten."""
    own, kind = nearest[np.uint64(at)], structure[np.uint64(at)]
    z, y, x = points[np.uint64(own), 0], points[np.uint64(own), 1], points[np.uint64(own), 2]
    apart, kinds = np.float32(0), kind
    for step in (-1, 1, -row, row, -layer, layer):
        other = nearest[np.uint64(at + step)]
        point, kinds = np.uint64(other if other >= 0 else own), kinds | structure[np.uint64(at + step)]
        dz, dy, dx = points[point, 0] - z, points[point, 1] - y, points[point, 2] - x
        apart = max(apart, dz * dz + dy * dy + dx * dx)
    return bool((kinds == kind) & (apart < 0.999 * (0.75 * square + cell)))


@borrowing
def _is_in_a_sliver(nearest: Int32s, z: int, y: int, x: int) -> bool:
    """Tell whether the structure ends just within a cell of the outermost layer. Its own points may then be lacking."""
    depth, height, width = nearest.shape
    dz, dy, dx = int(depth > 2), int(height > 2), int(width > 2)
    for k in range(max(z - 1, dz), min(z + 2, depth - dz)):
        for j in range(max(y - 1, dy), min(y + 2, height - dy)):
            for i in range(max(x - 1, dx), min(x + 2, width - dx)):
                if nearest[k, j, i] == OUTSIDE:
                    return True
    return False


@borrowing
def _is_on_a_slope(nearest: Int32s, points: Floats, size: Doubles, z: int, y: int, x: int, square: float) -> bool:
    """Tell whether a neighbour lies deeper than a cell, by more than half a cell."""
    square += math.sqrt(square) * size[2]
    for i in (min(x + 1, nearest.shape[2] - 1), max(x - 1, 0)):  # these settle most
        if _square_depth(nearest, points, size, z, y, i) > square:
            return True
    for k in range(max(z - 1, 0), min(z + 2, nearest.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, nearest.shape[1])):
            for i in range(max(x - 1, 0), min(x + 2, nearest.shape[2])):
                if _square_depth(nearest, points, size, k, j, i) > square:
                    return True
    return False


@borrowing
def _square_depth(nearest: Int32s, points: Floats, size: Doubles, z: int, y: int, x: int) -> float:
    point, cz, cy, cx = nearest[z, y, x], (z + 0.5) * size[0], (y + 0.5) * size[1], (x + 0.5) * size[2]
    return square_distance(points, point, cz, cy, cx) if point >= 0 else 0.0


@inline
def _doubled(balls: Floats) -> Floats:
    more = np.empty((2 * len(balls), COLUMNS), np.float32)
    for ball in range(len(balls)):
        for column in range(COLUMNS):
            more[ball, column] = balls[ball, column]
    return more


@borrowing
def _sheet_normal(contacts: Doubles, count: int) -> tuple[float, float, float]:
    """Return the line on which most contacts lie, or NaN if they lie all around."""
    z, y, x, parallel = contacts[0, 0], contacts[0, 1], contacts[0, 2], 0
    for _ in range(2):
        sz, sy, sx, parallel = 0.0, 0.0, 0.0, 0
        for k in range(count):
            along = contacts[k, 0] * z + contacts[k, 1] * y + contacts[k, 2] * x
            sz, sy, sx = sz + along * contacts[k, 0], sy + along * contacts[k, 1], sx + along * contacts[k, 2]
            parallel += abs(along) > _PARALLEL
        scale = 1 / math.sqrt(sz * sz + sy * sy + sx * sx)
        z, y, x = sz * scale, sy * scale, sx * scale
    return (z, y, x) if 4 * parallel >= 3 * count else (math.nan, math.nan, math.nan)


@borrowing
def _survey(
    structure: Mask,
    nearest: Int32s,
    cells: Int32s,
    points: Floats,
    size: Doubles,
    z: int,
    y: int,
    x: int,
    square: float,
    cell: float,
) -> tuple[bool, bool]:
    """Tell whether a cell lies by the middle, and whether the way uphill leaves the volume or the region there."""
    own, is_at_edge = nearest[z, y, x], False
    if square < cell:  # a wall of one voxel has no other to tell of its far side
        for other in range(max(own - 5, 0), min(own + 6, len(cells))):
            if cells[other] == cells[own] and _cosine(points, own, other) < 0.5:
                return True, False
    for side in range(6):
        axis, sign = side >> 1, 2 * (side & 1) - 1
        k, j, i = z + sign * (axis == 0), y + sign * (axis == 1), x + sign * (axis == 2)
        is_real = 0 <= k < nearest.shape[0] and 0 <= j < nearest.shape[1] and 0 <= i < nearest.shape[2]
        if not is_real or (structure[k, j, i] == BEYOND and structure[z, y, x] == WITHIN):
            away = sign * (((z, y, x)[axis] + 0.5) * size[axis] - points[own, axis])
            is_at_edge |= nearest.shape[axis] > 1 and away > 0 and away * away > 0.2 * square
        other = nearest[k, j, i] if is_real else own
        if other < 0 or other == own:
            continue
        apart = square_distance(points, other, points[own, 0], points[own, 1], points[own, 2])
        if apart > 0.75 * square + cell or (square < cell and _cosine(points, own, other) < 0.5):
            theirs = square_distance(points, other, (k + 0.5) * size[0], (j + 0.5) * size[1], (i + 0.5) * size[2])
            if theirs <= square:
                return True, is_at_edge
    return False, is_at_edge


@borrowing
def _cosine(points: Floats, one: int, other: int) -> float:
    z, y, x = NORMAL, NORMAL + 1, NORMAL + 2
    return float(
        points[one, z] * points[other, z] + points[one, y] * points[other, y] + points[one, x] * points[other, x]
    )


@borrowing
def _gather(nearest: Int32s, cells: Int32s, z: int, y: int, x: int, seen: Int32s, visits: Int32s, visit: int) -> int:
    """List the points that are nearest to a cell or to its 26 neighbours, and those of the same voxel as its own.

    Each point has the number of the last `visit` that listed it. The entry before theirs stands for no point.
    """
    own, found, visits[0] = nearest[z, y, x], 0, visit
    for other in range(max(own - 5, 0), min(own + 6, len(cells))):
        if cells[other] == cells[own]:
            seen[found], visits[other + 1], found = other, visit, found + 1
    for k in range(max(z - 1, 0), min(z + 2, nearest.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, nearest.shape[1])):
            for i in range(max(x - 1, 0), min(x + 2, nearest.shape[2])):
                seen[np.uint64(found)] = point = nearest[np.uint64(k), np.uint64(j), np.uint64(i)]
                entry = np.uint64(max(point + 1, 0))
                found += visits[entry] != visit
                visits[entry] = visit
    return found


@inline
def _rims(points: Floats, walls: Doubles, size: Doubles) -> Mask:
    """Give each point two bits for each axis: whether its surface ends there at the far wall, and at the near one."""
    rims = np.zeros(len(points), np.uint8)
    for point in range(len(points)):
        for axis in range(3):
            rim, place = points[point, RIM] + 2 * size[axis], points[point, axis]
            rims[point] |= ((place > walls[1, axis] - rim) + 2 * (place < walls[0, axis] + rim)) << 2 * axis
    return rims


@borrowing
def _touch(
    points: Floats, point: int, z: float, y: float, x: float, scales: Triple, rims: Mask, contacts: Doubles, k: int
) -> bool:
    """Note the direction from a point's disc to a place, and the distance. Tell if the border cuts it at a slant."""
    is_on_rim, at, row = False, np.uint64(point), np.uint64(k)
    wz, wy, wx = z - points[at, 0], y - points[at, 1], x - points[at, 2]
    nz, ny, nx = points[at, NORMAL], points[at, NORMAL + 1], points[at, NORMAL + 2]
    if not math.isnan(nz):
        # A surface that the border cuts off goes on beyond it. On its rim, a ball would be too large.
        for axis in range(3 if rims[at] else 0):
            outwards, part = (rims[at] >> 2 * axis & 1) - (rims[at] >> 2 * axis + 1 & 1), points[at, NORMAL + axis]
            is_on_rim |= outwards != 0 and abs(part) > 0.2
            if outwards and abs(part) < 0.9999:
                tz, ty, tx = (axis == 0) - part * nz, (axis == 1) - part * ny, (axis == 2) - part * nx
                beyond = outwards * max(outwards * (wz * tz + wy * ty + wx * tx), 0) / (1 - part * part)
                wz, wy, wx = wz - beyond * tz, wy - beyond * ty, wx - beyond * tx
        height = wz * nz + wy * ny + wx * nx
        az, ay, ax = wz - height * nz, wy - height * ny, wx - height * nx
        aside = (az * scales[0]) ** 2 + (ay * scales[1]) ** 2 + (ax * scales[2]) ** 2
        share = min(_DISC / math.sqrt(aside + 1e-12), 1)
        wz, wy, wx = wz - share * az, wy - share * ay, wx - share * ax
    distance = math.sqrt(wz * wz + wy * wy + wx * wx)
    scale = 1 / max(distance, 1e-12)
    contacts[row, 0], contacts[row, 1], contacts[row, 2] = wz * scale, wy * scale, wx * scale
    contacts[row, 3] = distance
    return is_on_rim


@borrowing
def _uphill(contacts: Doubles, count: int, size: Doubles) -> tuple[float, float, float, float]:
    """Return the radius after a move of up to a cell, and that move.

    It maximises the least distance, less half the square of the move. Frank and Wolfe's method solves the dual.
    """
    gz = gy = gx = value = 0.0
    for turn in range(_STEPS):
        dz, dy, dx = gz * size[0], gy * size[1], gx * size[2]
        best, least = 0, math.inf
        for k in range(count):
            distance = contacts[k, 3] + contacts[k, 0] * dz + contacts[k, 1] * dy + contacts[k, 2] * dx
            best, least = (k, distance) if distance < least else (best, least)
        ez, ey, ex = contacts[best, 0] - gz, contacts[best, 1] - gy, contacts[best, 2] - gx
        gap = value + gz * dz + gy * dy + gx * dx - least if turn else math.inf
        if gap < 0.01:
            break
        share = min(gap / (ez * ez * size[0] + ey * ey * size[1] + ex * ex * size[2]), 1)
        gz, gy, gx = gz + share * ez, gy + share * ey, gx + share * ex
        value += share * (contacts[best, 3] - value)
    dz, dy, dx = gz * size[0], gy * size[1], gx * size[2]
    return value + gz * dz + gy * dy + gx * dx, dz, dy, dx
