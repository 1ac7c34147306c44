"""A surface small enough to draw."""

import math
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError
from napari_faith.inputs.values import smoothing_passes
from napari_faith.surface.bands import pieces
from napari_faith.surface.grey_values import GreyValues
from napari_faith.surface.patches import Finish, Seams, patches
from napari_faith.typing import Bools, Doubles, Floats, Progress, Sliceable
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.arrays import foreground, read
from napari_faith.volume.regions import whole

_MOST_VOXELS = 2**27
_TICKS = 1000  # of progress for reading, and as many for meshing


def surface_arrays(
    mask: Volume | Sliceable,
    *,
    smooth: int = 0,
    grey: GreyValues | None = None,
    max_triangles: int = 3_000_000,
    progress: Progress | None = None,
) -> tuple[Floats, NDArray[np.int32]]:
    """The vertices (z, y, x in voxel indices) and faces of a mask's surface. Both are empty if the mask is.

    The mask is read once. If it is huge, or would give more than `max_triangles`, cubes of voxels are merged
    first. A merged voxel is foreground if any of its parts is, so thin walls thicken and get no holes.
    The `grey` values then have no say.
    """
    smooth, data = smoothing_passes(smooth), as_volume(mask).array
    if max_triangles < 8:
        raise FaithError(f"max_triangles must be at least 8, which a single voxel needs, not {max_triangles}.")
    report = progress or (lambda done, total: None)

    factor = 1
    while math.prod(-(-n // factor) for n in data.shape) > _MOST_VOXELS:
        factor += 1
    fine = voxels = _merged(data, factor, lambda done, total: report(_TICKS * done // total, 2 * _TICKS))

    reached = _TICKS

    def meshing(done: int, total: int) -> None:
        nonlocal reached
        reached = max(reached, _TICKS + _TICKS * done // total)
        report(reached, 2 * _TICKS)

    further, finish = 1, Finish(grey if factor == 1 else None, smooth)
    while (arrays := _surface(voxels, finish, max_triangles, meshing)) is None:
        further, finish = further + 1 + further // 4, Finish(None, smooth)
        voxels = _merged(fine, further, lambda done, total: report(reached, 2 * _TICKS))
    vertices, faces = arrays
    vertices = np.minimum((vertices + 0.5) * (factor * further), data.shape) - 0.5
    return vertices.astype(np.float32), faces.astype(np.int32)


def _merged(mask: Sliceable, factor: int, progress: Progress) -> Bools:
    merged = np.zeros([-(-n // factor) for n in mask.shape], bool)
    parts = list(pieces(mask, whole(mask.shape)))
    for done, piece in enumerate(parts, 1):
        voxels = foreground(read(mask, piece))
        for axis, span in enumerate(piece if factor > 1 else ()):
            starts = np.arange(-(span.start % factor), voxels.shape[axis], factor).clip(0)
            voxels = np.logical_or.reduceat(voxels, starts, axis=axis)
        merged[tuple(slice(s.start // factor, -(-s.stop // factor)) for s in piece)] |= voxels
        progress(done, len(parts))
    return merged


def _surface(
    voxels: Bools, finish: Finish, max_triangles: int, progress: Progress
) -> tuple[Doubles, NDArray[np.int64]] | None:
    """None if there are too many triangles."""
    # There is a vertex between each pair of unlike neighbours.
    unlike = sum(np.count_nonzero(np.diff(voxels, axis=axis)) for axis in range(3))
    if 4 * unlike > 3 * max_triangles:  # even lone voxels have 8 triangles for their 6 vertices
        return None
    seams, vertices, faces, triangles = Seams(), [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
    with closing(patches(voxels, finish, workers=1, progress=progress)) as stream:
        for patch in stream:
            if (triangles := triangles + len(patch.faces)) > max_triangles:
                return None
            new, joined = seams.join(patch)
            vertices.append(patch.vertices[new])
            faces.append(joined)
    return np.concatenate(vertices), np.concatenate(faces)
