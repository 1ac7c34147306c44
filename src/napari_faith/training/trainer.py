"""Training on one scan, click after click."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError
from napari_faith.features import custom_among
from napari_faith.features.catalogue import BIAS, BUILT_IN, INNER
from napari_faith.features.space import Space
from napari_faith.model import Model
from napari_faith.model.confinement import Confinement
from napari_faith.settings import Settings
from napari_faith.training import anchors, guided, levels, paper, scale
from napari_faith.training.anchors import Describer, Sample
from napari_faith.training.clicks import Clicks, interpret
from napari_faith.training.seeds import Points, check_boxes, checked_seeds
from napari_faith.training.suggest import most_telling
from napari_faith.training.survey import Survey, grey_range
from napari_faith.volume import as_volume

_ANCHORS = 20_000
_ANCHORS_PER_SEED_BLOCK = 500
_KEPT_DESCRIBERS = 3


class Trainer:
    """Keeps what it has read and measured, which speeds up later fits and never changes them.

    Use it from one thread at a time.
    """

    def __init__(self, volume: Any) -> None:
        self._volume = as_volume(volume)
        self._survey = Survey(self._volume.array)
        self._levels = lru_cache(4)(self._measure_levels)
        self._accepted: set[float] = set()
        self._drawn: dict[Any, dict[Any, Sample]] = {}

    def sample(self) -> NDArray[np.float64]:
        """Finite grey values from a small part of the scan."""
        return self._survey.glimpse

    def automatic_threshold(self) -> float:
        """A starting value: Otsu's threshold of the sample, less its padding and its outliers."""
        from skimage.filters import threshold_otsu

        values = self.sample()
        if not len(values):
            raise FaithError("The scan holds no finite grey value.")
        inner = values[values > values.min()]
        if len(inner) and inner.min() < inner.max():
            values = np.minimum(inner, max(np.quantile(inner, 0.9999), inner[inner > inner.min()].min()))
        threshold = float(threshold_otsu(values))
        return threshold if self._volume.dtype.kind == "f" else float(math.ceil(threshold))

    def fit(self, include: Any, exclude: Any, settings: Settings) -> Model:
        include, exclude = checked_seeds(include, exclude, self._volume.shape)
        check_boxes(settings.boxes, self._volume.shape)
        describe, clicks = self._study(include, exclude, settings)
        space, names = describe.space, describe.names
        units = np.array([space.unit(name) for name in names])
        features = clicks.meant[:, 1:] * units
        if settings.method == "paper":
            windows = self._survey.windows(clicks.points, space.halo)
            beta = paper.fit(windows, features, clicks.wanted, space, settings, self._range)
            margin = max(space.noise, float(np.median(np.abs(features @ beta))) / 4)
            limits = -math.inf, math.inf
        else:
            pool = self._anchors(describe, clicks.points, settings)
            found = guided.fit(clicks, pool, names, settings)
            beta, margin = found.weights * space.sign * space.noise / units, found.margin * space.noise
            low, high = sorted(float(space.threshold + space.sign * space.noise * x) for x in found.limits)
            limits = low, high
        weights = dict(zip(names, beta.tolist(), strict=True))
        if settings.generosity:
            weights[BIAS] = weights.get(BIAS, 0.0) - space.sign * settings.generosity * float(margin)
        typical = dict(zip(names, features[clicks.wanted == clicks.wanted.any()].mean(axis=0), strict=True))
        effects = {name: float(weight * typical.get(name, 1)) for name, weight in weights.items() if weight}
        return self._judged(Model(settings, space, weights, limits, include, exclude, effects=effects), clicks)

    def suggest(self, model: Model) -> tuple[int, ...] | None:
        """The voxel at which another click would help most, if there is one."""
        describe, clicks = self._study(model.include, model.exclude, model.settings)
        space, pool = describe.space, self._anchors(describe, clicks.points, model.settings)
        weights = [model.weights.get(name, 0.0) * space.unit(name) for name in describe.names]
        extra_bias = 0.0 if BIAS in describe.names else model.weights.get(BIAS, 0.0)
        shifts = (pool.rows[:, 1:] @ weights + extra_bias) * space.sign / space.noise
        return most_telling(pool, clicks, pool.level - np.clip(shifts, *sorted(map(space.level, model.limits))))

    def _study(self, include: Points, exclude: Points, settings: Settings) -> tuple[Describer, Clicks]:
        custom = custom_among(settings.features or ())
        seeds = np.concatenate([include, exclude])
        self._check_threshold(settings.threshold, seeds)
        is_guided = settings.method == "guided"
        sign = -1 if settings.dark else 1
        # The paper's cross entropy is measured from the scan's air, wherever that lies.
        noise, floor = self._levels(settings.threshold, sign, everywhere=not is_guided)
        space = Space(settings.threshold, settings.dark, noise=noise, floor=floor)
        if is_guided:
            z, y, x = np.divide(self._volume.spacing, min(self._volume.spacing)).round(3).tolist()
            space = replace(space, aspect=(z, y, x))
            size = settings.size or scale.fitting_size(self._survey, space, include if len(include) else exclude)
            names = tuple(name for name in BUILT_IN if size > 3 or not name.startswith(INNER))
        else:
            size, names = settings.size or paper.SIZE, paper.FEATURES
        space = replace(space, size=size, inner_size=scale.inner_size(size))
        describe = Describer(space, settings.features or names, custom)
        wanted = np.arange(len(seeds)) < len(include)
        return describe, interpret(self._survey, describe, seeds, wanted, snap=settings.snap and is_guided)

    def _judged(self, model: Model, clicks: Clicks) -> Model:
        """`model`, with the seeds at which its mask is not as the user asked."""

        def honoured(points: Points) -> NDArray[np.bool_]:
            halo, shape = model.space.halo, self._volume.shape
            parts = [points[part] for part in anchors.batches(len(points), halo)]
            inside = [model.holds(self._survey.windows(part, halo), part, shape) for part in parts]
            return np.equal(np.concatenate(inside), clicks.wanted)

        exactly = honoured(clicks.points)
        nearby = honoured(clicks.targets) & clicks.usable
        unmet, snapped = (
            tuple(map(tuple, clicks.points[chosen].tolist())) for chosen in (~exactly & ~nearby, ~exactly & nearby)
        )
        return replace(model, unmet=unmet, snapped=snapped)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return grey_range(block.grey for block in self._survey.spread)

    def _check_threshold(self, threshold: float, seeds: Points) -> None:
        if threshold not in self._accepted:
            low, high = grey_range([self._survey.windows(seeds, (4, 4, 4))])
            levels.check_threshold(self._survey, threshold, (min(low, self._range[0]), max(high, self._range[1])))
            self._accepted.add(threshold)

    def _measure_levels(self, threshold: float, sign: int, *, everywhere: bool) -> levels.Levels:
        return levels.measure(self._survey.spread, threshold, sign, everywhere=everywhere)

    def _anchors(self, describe: Describer, seeds: Points, settings: Settings) -> Sample:
        """From all over the scan, and from around the seeds where those would be too few."""
        key = describe.space, describe.names, tuple(describe.custom.values())
        drawn = self._drawn.pop(key, None) or {None: anchors.draw(self._survey.spread, describe, _ANCHORS)}
        confinement = Confinement.of(settings, seeds)
        near = {
            tuple(span.start for span in block.region): block
            for block in (self._survey.near(seeds) if confinement or not self._survey.is_whole else ())
        }
        drawn = {None: drawn[None]} | {
            corner: drawn.get(corner) or anchors.draw([block], describe, _ANCHORS_PER_SEED_BLOCK)
            for corner, block in near.items()
        }
        self._drawn = dict([*self._drawn.items(), (key, drawn)][-_KEPT_DESCRIBERS:])
        pool = anchors.joined(list(drawn.values()))
        return pool.where(confinement.holds(pool.points)) if confinement else pool
