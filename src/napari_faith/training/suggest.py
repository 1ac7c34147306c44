"""Where another click would teach the model most."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_faith.training.anchors import Sample
from napari_faith.training.clicks import Clicks

_CANDIDATES = 1500


def most_telling(anchors: Sample, seeds: Clicks, margins: NDArray[np.float64]) -> tuple[int, ...] | None:
    """The anchor that is a close call, unlike every seed, and like many other close calls.

    `margins` is how far each anchor lies above its local threshold, in any unit. Voxels beside the global mask
    are passed over: a click there moves a surface by a voxel, and finds no structure.
    """
    open_ = anchors.peak < 0
    if len(seeds.points):
        open_ &= KDTree(seeds.points).query(anchors.points, distance_upper_bound=4)[0] > 3
    if not open_.any():
        return None
    closest = np.flatnonzero(open_)[np.argsort(np.abs(margins[open_]), kind="stable")[:_CANDIDATES]]
    typical = np.median(np.abs(margins[closest])) + 1e-9
    doubt = np.exp(-0.5 * (margins[closest] / typical) ** 2)
    scale = anchors.rows.std(axis=0) + 1e-9
    looks = anchors.rows[closest] / scale
    count = min(20, len(closest))
    spacing = KDTree(looks).query(looks, [count])[0][:, 0]
    novelty = KDTree(seeds.meant / scale).query(looks)[0] if len(seeds.points) else 1.0
    best = closest[np.argmax(doubt * novelty / (spacing + np.median(spacing) + 1e-9))]
    return tuple(anchors.points[best].tolist())
