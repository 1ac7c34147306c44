"""Where another click would teach the model most."""

import numpy as np
from scipy.spatial import KDTree

from napari_faith.training.sampling.anchors import Anchors
from napari_faith.typing import Doubles, Floats, Points

_CANDIDATES = 1500


def most_informative(anchors: Anchors, seeds: Points, rows: Floats, margins: Doubles) -> tuple[int, ...] | None:
    """Return the anchor that is a close call, unlike every seed, and like many other close calls.

    `rows` describe the seeds, and `margins` is how far each anchor lies above its local threshold. Voxels beside the
    global mask are passed over: a click there moves a surface by a voxel, and finds no structure.
    """
    open_ = ~anchors.local.touches_mask
    if len(seeds):
        open_ &= KDTree(seeds).query(anchors.points, distance_upper_bound=4)[0] > 3
    if not open_.any():
        return None
    closest = np.flatnonzero(open_)[np.argsort(np.abs(margins[open_]), kind="stable")[:_CANDIDATES]]
    typical = np.median(np.abs(margins[closest])) + 1e-9
    doubt = np.exp(-0.5 * (margins[closest] / typical) ** 2)
    scale = anchors.rows.std(axis=0) + 1e-9
    descriptors = anchors.rows[closest] / scale
    count = min(20, len(closest))
    spacing = KDTree(descriptors).query(descriptors, [count])[0][:, 0]
    novelty = KDTree(rows / scale).query(descriptors)[0] if len(seeds) else 1.0
    best = closest[np.argmax(doubt * novelty / (spacing + np.median(spacing) + 1e-9))]
    return tuple(anchors.points[best].tolist())
