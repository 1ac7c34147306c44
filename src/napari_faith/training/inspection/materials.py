"""The grey values of a scan's materials are the peaks in the histogram of its even ground.

Edges and thin structure are left out, so the peaks do not depend on the specimen's shape.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_faith.model.scan_profile import MOST_PEAKS, Peak, ScanProfile
from napari_faith.typing import Doubles, Voxels
from napari_faith.volume import Geometry
from napari_faith.volume.units import UNITS, in_millimetres

_BINS = 1024
#: Ground is even if it varies by no more than so many times what the evenest quarter does.
_EVEN = 3.0
#: A peak has at least this many pixels and this share of them, and is this many times as high as its valleys.
_LEAST_PIXELS, _LEAST_SHARE, _PROMINENCE = 200, 0.002, 2.0


def profile_of(images: Sequence[Voxels], geometry: Geometry) -> ScanProfile:
    """Measure a scan's profile from some parts of its slices."""
    has_unit = geometry.unit in UNITS
    spacing = in_millimetres(geometry).spacing if has_unit or geometry.spacing != Geometry().spacing else None
    grey, ranges, is_constant = np.concatenate([_smoothed(image) for image in images], axis=1)
    if not len(grey):
        return ScanProfile((), 0.0, spacing, has_unit)
    varies = is_constant == 0
    limit = _EVEN * float(np.quantile(ranges[varies], 0.25)) if varies.any() else 0.0
    # A second material may show only in thinner parts, or as one constant value, which is otherwise taken for padding.
    for ground in (varies & (ranges <= limit), varies & (ranges <= 2 * limit), varies, ranges <= limit):
        if len(peaks := _peaks(grey[ground], limit / _EVEN / 4)) > 1:
            break
    specimen = grey[grey > peaks[0].grey + 3 * peaks[0].width] if peaks else grey
    return ScanProfile(peaks, float(np.quantile(specimen if len(specimen) else grey, 0.99)), spacing, has_unit)


def _smoothed(image: Voxels) -> Doubles:
    """Return for each pixel with finite surroundings their mean, its range nearby, and whether they are equal."""
    image = image.astype(np.float64)
    finite = np.abs(image) < 1e30
    image[~finite] = 0
    mean = ndimage.correlate(image, np.full((3, 3), 1 / 9))
    spans = [ndimage.maximum_filter(values, 3) - ndimage.minimum_filter(values, 3) for values in (mean, image)]
    return np.array([mean, spans[0], spans[1] == 0])[:, ndimage.minimum_filter(finite, 5)]


def _peaks(grey: Doubles, noise: float) -> tuple[Peak, ...]:
    if len(grey) < _LEAST_PIXELS:
        return ()
    low, high = np.quantile(grey, [_LEAST_SHARE / 4, 1 - _LEAST_SHARE / 4]).tolist()
    margin = 0.05 * (high - low) + 4 * noise or max(abs(low), 1) / 1000
    counts, edges = np.histogram(grey, _BINS, (low - margin, high + margin))
    step = edges[1] - edges[0]
    # Smoothed by about the noise, and more widely for a material whose own grey values spread.
    density = ndimage.gaussian_filter1d(counts * 1.0, max(noise / step, _BINS / 200), mode="constant")
    tops = (np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])) + 1).tolist()
    tops = [top for top in tops if density[top] >= _PROMINENCE * _valley(density, top)]
    borders = [0, *(a + density[a:b].argmin() for a, b in pairwise(tops)), _BINS]
    peaks = []
    for top, (start, stop) in zip(tops, pairwise(borders), strict=False):
        if (size := counts[start:stop].sum()) >= max(_LEAST_PIXELS, _LEAST_SHARE * len(grey)):
            above = np.clip(density[start:stop] - density[top] / 2, 0, None)
            centre = np.average(edges[start:stop], weights=above) + step / 2
            peaks.append(Peak(float(centre), float(np.count_nonzero(above) * step), float(size / len(grey))))
    return tuple(sorted(sorted(peaks, key=lambda peak: -peak.share)[:MOST_PEAKS]))


def _valley(density: Doubles, top: int) -> float:
    """Return the highest floor that must be crossed from `top` to reach a higher peak."""
    floors = [0.0]
    for side in (density[top:], density[top::-1]):
        if (higher := np.flatnonzero(side > side[0])).size:
            floors.append(float(side[: higher[0]].min()))
    return max(floors)
