"""What each click teaches. The clicked voxel is set as asked; the rule learns from the structure that it points at."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.relief import HIGH, LOW, SOFT
from napari_faith.features.window import CENTRE, OFFSETS
from napari_faith.model.drawing import Drawing
from napari_faith.training.guided import variants
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Bools, Floats, Points
from napari_faith.volume.regions import are_inside, whole

#: A seed that would not be drawn, and lies below this share of the height beside it, points at its neighbour.
#: A higher one is in a place that the drawing gets wrong, such as a junction.
_SHOULDER = 0.75
#: Noise alone spans about this many levels around a voxel.
_FEATURELESS = 3.5
#: Nearer than this to the border, a window is too much its own mirror image to teach.
_BORDER = 2
#: So many include seeds also teach by their variants. More than these are varied enough.
VARIED = 20
#: A neighbour belongs to what an exclude seed lies on, unless it is brighter by this share of the seed's height.
_AS_BRIGHT = 0.25


class Clicks(NamedTuple):
    """The voxels at `points` that the seeds point at, their `relief`, and whether they would be `drawn`.

    `rows` are those of each voxel that teaches in a seed's stead, of its neighbours, and of its variants. Of these,
    `akin` are the ones that show the same structure. Only a seed that is `sound` is mended, and only one that
    `teaches` is learnt from.
    """

    points: Points
    wanted: Bools
    own: Floats
    relief: Floats
    drawn: Bools
    rows: Floats
    akin: Bools
    sound: Bools
    teaches: Bools

    @property
    def level(self) -> Floats:
        return self.own[:, 0]

    @property
    def wrong(self) -> Bools:
        """By the global threshold."""
        return np.not_equal(self.level >= 0, self.wanted)

    def where(self, chosen: Bools | NDArray[np.intp]) -> "Clicks":
        return Clicks._make(column[chosen] for column in self)


def interpret(
    sample: ScanSample,
    store: variants.VariantStore,
    extractor: FeatureExtractor,
    drawing: Drawing,
    seeds: Points,
    wanted: Bools,
    *,
    snap: bool,
) -> Clicks:
    """The `seeds` must have grey values. Without `snap`, each points at its own voxel."""
    points = _pointed_at(sample, extractor, drawing, seeds, wanted) if snap else seeds
    around, rows = (of(sample.windows, points, around=True) for of in (extractor.reliefs, extractor.rows))
    relief, own = around[:, CENTRE].copy(), rows[:, CENTRE].copy()
    sound = ~_are_stray(relief, wanted & (own[:, 0] < 0), float(extractor.space.level(extractor.space.floor)))

    inner, followed = _inwards(sample, extractor, points, relief)
    if (moved := (inner != points).any(axis=1) & followed).any():
        around[moved] = extractor.reliefs(sample.windows, inner[moved], around=True)
        rows[moved] = extractor.rows(sample.windows, inner[moved], around=True)
    teaches = sound & followed
    for kind in (wanted, ~wanted):  # a mirrored window is better than none
        teaches |= sound & kind & ~(teaches & kind).any()
    levels, drawn = rows[..., 0], drawing.draws(around)
    # An exclude seed below the threshold may lie on the shoulder of a true wall, so it speaks for itself alone.
    top = relief[:, SOFT] + _AS_BRIGHT * (relief[:, SOFT] - relief[:, LOW])
    unwanted = (drawn | (levels >= 0)) & (own[:, :1] >= 0) & (around[..., SOFT] <= top[:, None])
    akin = np.where(wanted[:, None], drawn & (levels < 0), unwanted)
    akin[:, CENTRE] = False
    varied, varies = np.zeros((len(rows), variants.COUNT, rows.shape[2]), np.float32), np.zeros((len(rows), 1), bool)
    if len(first := np.flatnonzero(teaches & wanted & (own[:, 0] < 0))[:VARIED]) and not drawing.is_solid:
        teachers = np.where(moved[:, None], inner, points)[first]
        varied[first], varies[first] = store.rows(extractor, teachers), True
    rows, akin = np.concatenate([rows, varied], axis=1), np.c_[akin, varies.repeat(variants.COUNT, axis=1)]
    return Clicks(points, wanted, own, relief, drawing.draws(relief), rows, akin, sound, teaches)


def _pointed_at(
    sample: ScanSample, extractor: FeatureExtractor, drawing: Drawing, seeds: Points, wanted: Bools
) -> Points:
    """The brightest neighbour that would be drawn, for a seed on a shoulder, or on the surface of a solid."""
    around = extractor.reliefs(sample.windows, seeds, around=True)
    below = extractor.levels(sample.windows(seeds, (1, 1, 1))).reshape(-1, len(OFFSETS)) < 0
    drawn = drawing.draws(around) & below & are_inside(seeds[:, None] + OFFSETS, whole(sample.shape))
    heights = around[..., SOFT] - around[:, CENTRE, LOW, None]
    beside = wanted & ~drawn[:, CENTRE] & (heights[:, CENTRE] < _SHOULDER * heights.max(axis=1))
    # The mask of a solid grows to its surface from its inside, so that is where it is decided.
    moves = (beside | drawing.is_solid) & drawn.any(axis=1) & below[:, CENTRE]
    return np.asarray(seeds + OFFSETS[np.where(drawn, heights, -np.inf).argmax(axis=1)] * moves[:, None])


def _are_stray(relief: Floats, missed: Bools, floor: float) -> Bools:
    """Include seeds in featureless background, unless they are so many as to be no accident."""
    featureless = relief[:, HIGH] - relief[:, LOW] < _FEATURELESS
    feet = relief[missed & ~featureless, LOW]
    background = np.median(feet) if 2 * len(feet) > missed.sum() else floor
    stray = missed & featureless & (relief[:, HIGH] < background + _FEATURELESS)
    return np.asarray(stray & (2 * stray.sum() <= missed.sum()))


def _inwards(sample: ScanSample, extractor: FeatureExtractor, points: Points, relief: Floats) -> tuple[Points, Bools]:
    """Each point's structure followed away from the border, and whether it could be."""
    shape, points = np.array(sample.shape), points.copy()
    border = np.minimum(_BORDER, (shape - 1) // 2)
    followed = np.ones(len(points), bool)
    for _ in range(_BORDER):
        step = (points < border).astype(int) - (points >= shape - border)
        if not (near := step.any(axis=1)).any():
            break
        around = extractor.reliefs(sample.windows, points[near], around=True)[..., SOFT]
        ahead = ((step[near, None] == OFFSETS) | (step[near, None] == 0)).all(axis=2)
        ahead &= are_inside(points[near, None] + OFFSETS, whole(sample.shape))
        apart = np.where(ahead, np.abs(around - relief[near, SOFT, None]), np.inf)
        points[near] += OFFSETS[apart.argmin(axis=1)]
        followed[near] &= apart.min(axis=1) < np.maximum(relief[near, HIGH] - relief[near, LOW], _FEATURELESS) / 4
    return points, followed
