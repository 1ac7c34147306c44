"""How to look at and draw what was clicked, from its width beside the scan's blur."""

import math

import numpy as np
from scipy import ndimage

from napari_faith.features.relief import AROUND, SOFT
from napari_faith.features.window import OFFSETS
from napari_faith.model.drawing import Drawing
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Doubles, Points
from napari_faith.volume.regions import are_inside, whole

#: Widths at half height, over that of the blur. Up to the first a structure's brightness tells only its mass, so the
#: global threshold draws it. From the second it shows its own brightness, and its surface lies at half its height.
THIN, RESOLVED = 1.1, 1.5
#: From this width, a window sees no other side.
_SOLID = 4.0
#: The windows to choose from. They are few, so that the next click seldom changes K and needs new anchors.
SIZES = (7, 11, 15)
#: Profiles run this many voxels each way; within a solid, twice as many.
_LENGTH = 8
#: A fall of this many noise levels is no accident.
_FALL = 4.0
#: The Gaussian that steadies a profile, over the blur. It widens it by 8 %.
_STEADYING = 0.4


def suited_to(sample: ScanSample, extractor: FeatureExtractor, include: Points) -> tuple[Drawing, int]:
    """The drawing and the window's width K for the structure that the `include` seeds lie on."""
    blur, tops = extractor.relief.blur, include[extractor.levels(sample.windows(include, (0, 0, 0))).ravel() < 0]
    spread = np.multiply(blur, math.sqrt(8 * math.log(2)))  # the width at half height of the thinnest wall
    if not len(tops):
        return Drawing(blur), _size(spread[np.argmin(extractor.space.aspect)])
    for _ in range(AROUND):
        tops = _climb(sample, extractor, tops)
    rays, floor = _rays(sample, extractor, tops, _LENGTH), float(extractor.space.level(extractor.space.floor))
    peaks = rays[:, 0, 0, 0]
    # A wall between two materials stands out from the brighter one.
    feet = rays.min(axis=3).max(axis=2).min(axis=1)
    feet = np.where(peaks - feet < _FALL, floor, feet)
    chords = _distances(rays, (peaks + feet) / 2).sum(axis=2) / spread
    widths = 1 / np.sqrt((1 / chords**2).sum(axis=1))  # that of a plate with these chords
    if 2 * (solid := widths > _SOLID).sum() >= len(tops):
        foot = _beyond_the_surface(_rays(sample, extractor, tops[solid], 2 * _LENGTH), max(blur), floor)
        return Drawing(blur, foot, min((foot + float(np.median(peaks[solid]))) / 2, 0), 1.0, growth=2), SIZES[-1]
    size = _size(float(np.median(widths)) * spread[np.argmin(extractor.space.aspect)])
    # Junctions look wide too, so three in four must be.
    if not (resolved := float(np.interp(np.quantile(widths, 0.25), (THIN, RESOLVED), (0, 1)))):
        return Drawing(blur), size
    foot = float(np.median(feet))
    return Drawing(blur, foot, min((foot + float(np.median(peaks))) / 2, 0), resolved), size


def inner_size(size: int) -> int:
    """The smaller window tells a wall's middle from its shoulders, which the larger one blurs together."""
    return 3 if size <= 9 else size // 2 | 1


def _size(width: float) -> int:
    """The window holds a wall and as much again on each side."""
    return min(SIZES, key=lambda size: abs(size - 3 * width))


def _climb(sample: ScanSample, extractor: FeatureExtractor, points: Points) -> Points:
    """The brightest voxel among each of `points` and its neighbours."""
    soft = extractor.reliefs(sample.windows, points, around=True)[..., SOFT]
    inside = are_inside(points[:, None] + OFFSETS, whole(sample.shape))
    return np.asarray(points + OFFSETS[np.where(inside, soft, -np.inf).argmax(axis=1)])


def _rays(sample: ScanSample, extractor: FeatureExtractor, points: Points, length: int) -> Doubles:
    """(n, axis, side, step): the levels from each point outwards."""
    levels = extractor.levels(sample.windows(points, (length,) * 3))
    levels = ndimage.gaussian_filter(levels, np.multiply(extractor.relief.blur, _STEADYING), axes=(1, 2, 3))
    lines = np.stack([np.moveaxis(levels, axis, 3)[:, length, length] for axis in (1, 2, 3)], axis=1)
    return np.stack([lines[..., length:], lines[..., length::-1]], axis=2)


def _distances(rays: Doubles, levels: Doubles) -> Doubles:
    """How far each ray goes before it falls below its point's level."""
    above = rays - levels[:, None, None, None]
    step = np.maximum((above < 0).argmax(axis=3), 1)[..., None]
    before, after = (np.take_along_axis(above, i, 3)[..., 0] for i in (step - 1, step))
    crossed = step[..., 0] - 1 + np.clip(before / np.maximum(before - after, 1e-9), 0.01, 1)
    return np.where((above < 0).any(axis=3), crossed, 1e3)


def _beyond_the_surface(rays: Doubles, blur: float, floor: float) -> float:
    """The level of what surrounds a solid, which need not be the scan's darkest material."""
    rays = rays.reshape(-1, rays.shape[3])
    falls = -np.diff(rays)
    settled = falls.argmax(axis=1) + 1 + math.ceil(2 * blur)
    feet = [ray[:end].min() for ray, fall, end in zip(rays, falls, settled, strict=True) if fall.max() > _FALL]
    return float(np.median(feet)) if feet else floor
