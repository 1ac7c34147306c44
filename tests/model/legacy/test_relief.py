"""The relief, against SciPy's filters and NumPy's eigenvalues."""

import numpy as np
import pytest
from scipy import ndimage

from napari_faith.features.space import FeatureSpace
from napari_faith.features.tiles import Workspace
from napari_faith.model.legacy import relief


def gaussian(values, sigmas):
    return ndimage.gaussian_filter(values, sigmas, radius=[max(int(2.5 * s + 0.5), 1) for s in sigmas])


@pytest.mark.parametrize("blur", [(0.5, 0.5, 0.5), (0.6, 0.9, 1.1), (2.0, 1.5, 1.5), (3.0, 3.0, 3.0)])
def test_every_channel(blur):
    ours, core, mean = relief.Relief(blur), (3, 5, 21), np.prod(blur) ** (1 / 3)
    shape = [n + 2 * h for n, h in zip(core, ours.halo, strict=True)]
    levels = 300 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), mean)
    inner = tuple(slice(h, h + n) for h, n in zip(ours.halo, core, strict=True))
    tile = FeatureSpace(0.0).staged(levels, inner, ours.halo, Workspace())
    found = np.stack(ours.over(tile, np.full(core[:2], tile.every_vector)), axis=-1)

    soft, wide = gaussian(levels, np.multiply(blur, 0.65)), gaussian(levels, blur)
    gradient = np.gradient(soft)
    hessian = np.array([np.gradient(part) for part in gradient])
    for axis in range(3):
        hessian[axis, axis] = ndimage.correlate1d(soft, [1, -2, 1], axis)
    falling = np.maximum(-np.linalg.eigvalsh(np.moveaxis(hessian, (0, 1), (-2, -1))), 0)
    slope = np.linalg.norm(gradient, axis=0)
    for channel, expected in {
        relief.SOFT: soft,
        relief.SLOPE: 2 * mean * slope,
        relief.BULGE: 6 * (soft - wide),
        relief.SHARP: levels + min(1.25 * max(mean, 1) ** 2, 4) * (levels - wide),
        relief.LOW: ndimage.minimum_filter(soft, 5),
        relief.HIGH: ndimage.maximum_filter(soft, 5),
    }.items():
        np.testing.assert_allclose(found[..., channel], expected[inner], atol=1e-3)
    crest = (0.63 * falling[..., 0] + 0.22 * falling[..., 1]) / (slope + 1e-3)
    np.testing.assert_allclose(1 / found[..., relief.OFF_CREST], crest[inner], rtol=0.02, atol=0.02)
