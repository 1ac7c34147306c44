"""The neighbourhood of a voxel, and the filters that fit a quadratic to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_faith.typing import Floats, Triple

#: A voxel and its 26 neighbours, x fastest.
OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
CENTRE = 13
#: Below this width in voxels a Gaussian leaves its neighbours no weight.
_LEAST_SIGMA = 0.5


@dataclass(frozen=True)
class Window:
    """A window is `size` voxels wide along the finest axis, and about as wide in space along the others.

    `aspect` is the voxel's length along each axis, over its shortest.
    """

    size: int
    aspect: Triple = (1.0, 1.0, 1.0)

    @property
    def radius(self) -> tuple[int, int, int]:
        z, y, x = (max(1, int(self.size // 2 / length + 0.5)) for length in self.aspect)
        return z, y, x

    @property
    def taps(self) -> Floats:
        """The mean, σ · slope and σ² · curvature of the Gaussian-weighted fit, for each offset ≥ 0 along each axis.

        1, t and t² − ⟨t²⟩ are orthogonal under separable weights, so each coefficient of the 3-D fit is
        a product of three of these 1-D correlations.
        """
        taps = []
        for radius, length in zip(self.radius, self.aspect, strict=True):
            sigma = self.size / 6 / length
            t = np.arange(-radius, radius + 1.0)
            weight = np.exp(-0.5 * (t / max(sigma, _LEAST_SIGMA)) ** 2)
            weight /= weight.sum()
            bowl = t**2 - weight @ t**2
            slope = sigma * weight * t / (weight @ t**2)
            curvature = 2 * sigma**2 * weight * bowl / (weight @ bowl**2)
            taps.append(np.array([weight, slope, curvature], np.float32).T[radius:])
        return np.concatenate(taps)


def mirrored(index: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Reflect `index` about the first and last voxel, as often as it takes to land inside."""
    period = max(2 * length - 2, 1)
    folded = index % period
    return np.minimum(folded, period - folded)
