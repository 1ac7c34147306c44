"""Taubin's smoothing, which evens out the steps of voxels without shrinking what they enclose."""

import numpy as np
from numpy.typing import NDArray

from napari_faith.typing import Bools, Doubles, Mask

#: No two vertices come closer than this many voxels.
CLEARANCE = 1 / 16

# Each pass pulls vertices toward their neighbours' mean, and then pushes them a little further back.
_PULL, _PUSH = 0.63, -0.65
# Positions are whole multiples of 1 / GRAIN. Their sums are then exact in any order and at any offset,
# so two blocks that share a vertex move it to the very same place.
GRAIN = 4096
# A voxel with at most this many of its kind in its 3 × 3 × 3 window is a speck or a fibre, not a wall.
_SLENDER = 5


def halo(smooth: int) -> int:
    """Return how many voxels away the mask still bears on a vertex."""
    return 2 * smooth + 1 if smooth else 0


def smoothed(vertices: Doubles, placed: Doubles, faces: NDArray[np.integer], voxels: Mask, smooth: int) -> Doubles:
    """Smooth `vertices` that lie midway between a foreground and a background voxel, starting from where `placed`.

    Each stays between its two voxels, in a double pyramid that it shares with no other vertex. So no voxel's
    centre is cut off along any axis, and no wall closes up or tears.
    """
    from scipy.sparse import csr_array

    # On a closed, oriented surface, each edge is walked once in each direction.
    edges = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    neighbours = csr_array((np.ones(faces.size), edges), shape=(len(vertices),) * 2)
    degree = neighbours.sum(axis=1)[:, None]
    weight = ~_slender(vertices, voxels)[:, None] / np.maximum(degree, 1)
    lengthwise = np.flatnonzero(vertices % 1)  # one coordinate of each vertex, in the flattened array

    home = vertices * GRAIN
    bend = neighbours @ home - degree * home
    shift = placed * GRAIN - home
    reach, margin = GRAIN / 2, GRAIN * CLEARANCE
    for factor in (_PULL, _PUSH) * smooth:
        shift += np.rint((bend + neighbours @ shift - degree * shift) * (factor * weight))
        along = shift.ravel()[lengthwise].clip(margin - reach, reach - margin)
        room = (reach - margin - np.abs(along))[:, None]
        np.clip(shift, -room, room, out=shift)
        shift.ravel()[lengthwise] = along
    moved: Doubles = (home + shift) / GRAIN
    return moved


def _slender(vertices: Doubles, voxels: Mask) -> Bools:
    """Mark the vertices on specks, fibres and pinholes, which any smoothing would shrink to nothing."""
    count = np.pad(voxels, 1)
    count = count[:-2] + count[1:-1] + count[2:]
    count = count[:, :-2] + count[:, 1:-1] + count[:, 2:]
    count = count[:, :, :-2] + count[:, :, 1:-1] + count[:, :, 2:]
    slender = np.where(voxels, count, 27 - count) <= _SLENDER
    either: Bools = slender[*np.floor(vertices).astype(int).T] | slender[*np.ceil(vertices).astype(int).T]
    return either
