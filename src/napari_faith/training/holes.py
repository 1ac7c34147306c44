"""Where a wall most likely goes on in the scan, but not in the mask.

The mask and all ridges of the scan are covered with putty. That is washed out again from the open spaces, darkest
voxel first, except where it parts two of them. What stays is a film across each opening, on its brightest voxels.
Across a real opening the film is as dark as its two sides. Across a hole in a wall it is brighter.
"""

import heapq

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from napari_faith.features.window import OFFSETS
from napari_faith.model.sealing import Marks, parts_two_spaces
from napari_faith.system.jit import kernel
from napari_faith.typing import Bools, Floats, Points, Voxels

Indices = NDArray[np.intp]

#: Two places that are nearer than this along each axis are one.
APART = 8

_FREE, _SOLID, _PUTTY, _QUEUED, _STUCK = range(5)
_IS_FACE = np.abs(OFFSETS).sum(axis=1) == 1
#: The putty's thickness. It spans openings twice as wide, whatever they look like.
_REACH = 2
#: From a film to where its sides are measured, past the blur of a thin wall.
_SIDE = 2
#: A film lies on the brightest of the noise, and so stands out from it by nearly this many standard deviations.
_LEAST_CONTRAST = 3
#: The rim of a hole fills about this share of the 9 × 9 × 9 voxels around it, or more. A speck does not.
_LEAST_RIM = 0.025
_MOST = 200


def likely_holes(grey: Voxels, mask: Bools, *, dark: bool) -> Points:
    """A voxel in each, the likeliest first. With `dark`, the walls are darker than their sides."""
    level = np.pad(grey.astype(np.float32), _SIDE, constant_values=np.nan) * np.float32(-1 if dark else 1)
    solid = np.pad(mask, _SIDE)
    near = ndimage.maximum_filter(solid, 2 * _REACH + 1).ravel()
    shape, steps = solid.shape, OFFSETS @ [solid[0].size, solid.shape[2], 1]
    level, state = level.ravel(), near * np.uint8(_PUTTY)
    state[solid.ravel() | ~np.isfinite(level)] = _SOLID
    least = _LEAST_CONTRAST * _noise(state != _SOLID, level, steps)
    _cover_ridges(state, level, steps, least)
    _wash(state, level, steps)

    film = np.flatnonzero((state == _STUCK) & near)
    contrast = _contrast(film, state, level, steps)
    points, contrast = np.transpose(np.unravel_index(film[contrast > 0], shape)) - _SIDE, contrast[contrast > 0]
    tree = KDTree(points)
    pairs = tree.sparse_distance_matrix(tree, 1.5, output_type="ndarray")
    count = np.bincount(pairs["i"], minlength=len(points))
    agreed = np.minimum(contrast, np.bincount(pairs["i"], contrast[pairs["j"]], len(points)) / count)
    return _spread(points[agreed > least], (agreed * count)[agreed > least], mask)


@kernel
def _cover_ridges(state: Marks, level: Floats, steps: Indices, least: float) -> None:
    """So that the putty also spans a wide hole, where a wall shows in it."""
    sides = _SIDE * steps[_IS_FACE][3:]
    for i in range(len(state)):
        for side in sides:
            if state[i] != _SOLID and level[i] - max(level[i - side], level[i + side]) > least:
                for step in steps:
                    if state[i + step] == _FREE:
                        state[i + step] = _PUTTY
                break


@kernel
def _wash(state: Marks, level: Floats, steps: Indices) -> None:
    """Both are flat, with a solid rim. `steps` lead to the 27 voxels of a cube."""
    faces = steps[_IS_FACE]
    bare = [(level[0], np.intp(0)) for _ in range(0)]
    for i in range(len(state)):
        for step in faces:
            if state[i] == _PUTTY and state[i + step] == _FREE:
                state[i] = _QUEUED
                bare.append((level[i], np.intp(i)))
    heapq.heapify(bare)
    while bare:
        _, at = heapq.heappop(bare)
        cube = 0
        for bit in range(27):
            cube |= int(state[at + steps[bit]] != _FREE) << bit
        if parts_two_spaces(cube):
            state[at] = _STUCK
            continue
        state[at] = _FREE
        for bit, step in enumerate(steps):
            if state[at + step] == _STUCK or (state[at + step] == _PUTTY and _IS_FACE[bit]):
                state[at + step] = _QUEUED
                heapq.heappush(bare, (level[at + step], at + step))


def _contrast(film: Indices, state: Marks, level: Floats, steps: Indices) -> Floats:
    """By how much each voxel exceeds both of its sides, in the direction in which that is most."""
    contrast = np.zeros(len(film), np.float32)
    for step in steps[: len(steps) // 2]:
        one, other = film + _SIDE * step, film - _SIDE * step
        is_open = (state[one] == _FREE) & (state[other] == _FREE)
        is_open &= (state[film + step] != _SOLID) & (state[film - step] != _SOLID)
        np.maximum(contrast, level[film] - np.maximum(level[one], level[other]), out=contrast, where=is_open)
    return contrast


def _noise(is_open: Bools, level: Floats, steps: Indices) -> float:
    """Its standard deviation in the open spaces, from voxels as far apart as a film and its side."""
    here = np.arange(0, len(level), len(level) // 2**16 * 2 + 1)
    here = here[is_open[here]]
    there = (here[:, None] + _SIDE * steps[_IS_FACE][3:]).ravel()
    differences = np.abs(level[there] - level[here].repeat(3))[is_open[there]]
    differences = differences[differences > 0]  # air is often clipped to one value
    return float(np.median(differences)) / 0.954 if len(differences) else 0.0


def _spread(points: Points, scores: NDArray[np.number], mask: Bools) -> Points:
    """The best, then the best of those away from it, and so on."""
    left, chosen = points[np.argsort(-scores, kind="stable")], list[Points]()
    while len(left) and len(chosen) < _MOST:
        if mask[tuple(slice(max(i - 4, 0), i + 5) for i in left[0])].mean() >= _LEAST_RIM:
            chosen.append(left[0])
        left = left[np.abs(left - left[0]).max(axis=1) >= APART]
    return np.array(chosen, np.int64).reshape(-1, 3)
