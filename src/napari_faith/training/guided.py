"""The guided fit: honour the seeds, and move the threshold for as few other voxels as that allows."""

import numpy as np
from numpy.typing import NDArray

from napari_faith.settings import Settings
from napari_faith.solver.hinge import fit_hinge
from napari_faith.training.anchors import Sample


def fit(
    include: Sample, exclude: Sample, anchors: Sample, settings: Settings
) -> tuple[NDArray[np.float64], float]:
    """Weights of the features and then of the bias, and the margin τ, all in the units of `Space.level`."""
    anchors = anchors.where(anchors.level < 0)
    parts = include, exclude, anchors
    columns = np.vstack([np.column_stack([p.level, -p.features]) for p in parts])
    scale = columns.std(axis=0) + 1e-6
    sizes = [len(p.level) for p in parts]
    rows = np.column_stack([columns / scale, -np.ones(len(columns))]) * np.repeat([1, -1, -1], sizes)[:, None]
    costs = np.concatenate([np.ones(sizes[0] + sizes[1]), anchors.count / 2000])
    lower = np.r_[0.3, np.full(len(scale), -np.inf)]
    w = fit_hinge(
        rows, np.ones(len(rows)), costs, lam=0.1, mu=0.2, lower=lower, upper=np.full(len(lower), np.inf)
    )
    w /= np.r_[scale, 1]
    return w[1:] / w[0], 1 / w[0]
