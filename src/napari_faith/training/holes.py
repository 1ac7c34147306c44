"""A hole is a place where a wall most likely goes on in the scan, but not in the mask.

The voxels around the mask and all ridges of the scan are plug candidates. They are thinned from the open spaces,
darkest first, except where they part two of them. What stays is a sheet across each opening, on its brightest voxels.
Across a real opening the sheet is as dark as its two sides. Across a hole in a wall it is brighter.
"""

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from napari_faith.features.window import OFFSETS
from napari_faith.inputs.points import as_points
from napari_faith.model.sealing import parts_two_spaces
from napari_faith.system.jit import inline, kernel
from napari_faith.typing import Bools, Floats, Mask, Points, Region, Voxels
from napari_faith.volume.regions import corner

Indices = NDArray[np.intp]

inline(parts_two_spaces)

#: Two places that are nearer than this along each axis are one.
APART = 8

_FREE, _SOLID, _CANDIDATE, _QUEUED, _SHEET = range(5)
_IS_FACE = np.abs(OFFSETS).sum(axis=1) == 1
#: The thickness of the layer of candidates. It spans openings twice as wide, whatever they look like.
_REACH = 2
#: From a sheet to where its sides are measured, past the blur of a thin wall.
_SIDE = 2
#: A sheet lies on the brightest of the noise, and so stands out from it by nearly this many standard deviations.
_LEAST_CONTRAST = 3
#: The rim of a hole fills about this share of the 9 × 9 × 9 voxels around it, or more. A speck does not.
_LEAST_RIM = 0.025
#: From the rim, a place is sought this far into its hole, on a sheet that is at least this share as clear.
_INWARDS, _AS_CLEAR = 12, 1 / 3
_MOST = 200


def likely_holes(grey: Voxels, mask: Bools, *, dark: bool) -> Points:
    """Return a voxel in each hole, the likeliest first. With `dark`, the walls are darker than their sides."""
    level = np.pad(grey.astype(np.float32), _SIDE, constant_values=np.nan) * np.float32(-1 if dark else 1)
    solid = np.pad(mask, _SIDE)
    near = ndimage.maximum_filter(solid, 2 * _REACH + 1).ravel()
    shape, steps = solid.shape, OFFSETS @ [solid[0].size, solid.shape[2], 1]
    level, state = level.ravel(), near * np.uint8(_CANDIDATE)
    state[solid.ravel() | ~np.isfinite(level)] = _SOLID
    least = _LEAST_CONTRAST * _noise(state != _SOLID, level, steps)
    _cover_ridges(state, level, steps, least)
    _thin(state, level, steps)

    sheet = np.flatnonzero(state == _SHEET)
    contrast = _contrast(sheet, state, level, steps)
    sheet, contrast = sheet[contrast > 0], contrast[contrast > 0]
    points = np.transpose(np.unravel_index(sheet, shape)) - _SIDE
    tree = KDTree(points)
    pairs = tree.sparse_distance_matrix(tree, 1.5, output_type="ndarray")
    count = np.bincount(pairs["i"], minlength=len(points))
    agreed = np.minimum(contrast, np.bincount(pairs["i"], contrast[pairs["j"]], len(points)) / count)
    points, scores, is_near = (values[agreed > least] for values in (points, agreed * count, near[sheet]))
    clarity = np.zeros(mask.shape, np.float32)
    clarity[*points.T] = scores
    rims = _apart(points[is_near][np.argsort(-scores[is_near], kind="stable")])
    places = (_inwards(rim, clarity, mask) for rim in rims if mask[_around(rim, 4)].mean() >= _LEAST_RIM)
    return as_points(map(tuple, _apart(as_points(islice(places, _MOST)))))


@kernel
def _cover_ridges(state: Mask, level: Floats, steps: Indices, least: float) -> None:
    """Make candidates of the voxels around ridges, so that they also span a wide hole where a wall shows in it."""
    sides = _SIDE * steps[_IS_FACE][3:]
    for i in range(len(state)):
        for side in sides:
            if state[i] != _SOLID and level[i] - max(level[i - side], level[i + side]) > least:
                for step in steps:
                    if state[i + step] == _FREE:
                        state[i + step] = _CANDIDATE
                break


@kernel
def _thin(state: Mask, level: Floats, steps: Indices) -> None:
    """Thin the candidates to sheets. The arrays are flat, with a solid rim. `steps` lead to a cube's 27 voxels."""
    faces = steps[_IS_FACE]
    exposed = [(level[0], np.intp(0)) for _ in range(0)]
    for i in range(len(state)):
        for step in faces:
            if state[i] == _CANDIDATE and state[i + step] == _FREE:
                state[i] = _QUEUED
                exposed.append((level[i], np.intp(i)))
    heapq.heapify(exposed)
    while exposed:
        _, at = heapq.heappop(exposed)
        cube = 0
        for bit in range(27):
            cube |= int(state[at + steps[bit]] != _FREE) << bit
        if parts_two_spaces(cube):
            state[at] = _SHEET
            continue
        state[at] = _FREE
        for bit, step in enumerate(steps):
            if state[at + step] == _SHEET or (state[at + step] == _CANDIDATE and _IS_FACE[bit]):
                state[at + step] = _QUEUED
                heapq.heappush(exposed, (level[at + step], at + step))


def _contrast(sheet: Indices, state: Mask, level: Floats, steps: Indices) -> Floats:
    """Return by how much each voxel exceeds both of its sides, in the direction in which that is most."""
    contrast = np.zeros(len(sheet), np.float32)
    for step in steps[: len(steps) // 2]:
        one, other = sheet + _SIDE * step, sheet - _SIDE * step
        is_open = (state[one] == _FREE) & (state[other] == _FREE)
        is_open &= (state[sheet + step] != _SOLID) & (state[sheet - step] != _SOLID)
        np.maximum(contrast, level[sheet] - np.maximum(level[one], level[other]), out=contrast, where=is_open)
    return contrast


def _noise(is_open: Bools, level: Floats, steps: Indices) -> float:
    """Return the noise's standard deviation in the open spaces, from voxels as far apart as a sheet and its side."""
    here = np.arange(0, len(level), len(level) // 2**16 * 2 + 1)
    here = here[is_open[here]]
    there = (here[:, None] + _SIDE * steps[_IS_FACE][3:]).ravel()
    differences = np.abs(level[there] - level[here].repeat(3))[is_open[there]]
    differences = differences[differences > 0]  # air is often clipped to one value
    return float(np.median(differences)) / 0.954 if len(differences) else 0.0


def _inwards(rim: Points, clarity: Floats, mask: Bools) -> list[int]:
    """Move inwards from a hole's rim, where a seed adds little as its window holds the wall that is found anyway."""
    box = _around(rim, _INWARDS)
    sheets, _ = ndimage.label(clarity[box] >= _AS_CLEAR * clarity[*rim], np.ones((3, 3, 3)))
    depth = ndimage.distance_transform_edt(~mask[box]) * (sheets == sheets[*(rim - corner(box))])
    return [int(i) + span.start for i, span in zip(np.unravel_index(depth.argmax(), depth.shape), box, strict=True)]


def _around(point: Points, radius: int) -> Region:
    return tuple(slice(max(i - radius, 0), i + radius + 1) for i in point.tolist())


def _apart(points: Points) -> Iterator[Points]:
    """Yield the first point, then the first of those away from it, and so on."""
    while len(points):
        yield points[0]
        points = points[np.abs(points - points[0]).max(axis=1) >= APART]
