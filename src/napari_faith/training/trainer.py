"""Training on one scan, click after click."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError
from napari_faith.features import custom_among
from napari_faith.features.catalogue import BIAS, BUILT_IN
from napari_faith.features.space import Space
from napari_faith.model import Model
from napari_faith.settings import Settings
from napari_faith.training import anchors, guided, levels, paper
from napari_faith.training.anchors import Describer, Sample
from napari_faith.training.seeds import Points, checked_seeds
from napari_faith.training.suggest import most_telling
from napari_faith.training.survey import Survey
from napari_faith.volume import as_volume

_ANCHORS = 30_000
_ANCHORS_PER_SEED_BLOCK = 800


class Trainer:
    """Keeps what it has read and measured, which speeds up later fits and never changes them.

    Use it from one thread at a time.
    """

    def __init__(self, volume: Any) -> None:
        self._volume = as_volume(volume)
        self._survey = Survey(self._volume.array)
        self._levels = lru_cache(4)(self._measure_levels)
        self._drawn: dict[Any, Sample] = {}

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
        seeds = np.concatenate([include, exclude])
        wanted = np.arange(len(seeds)) < len(include)
        describe = self._describer(seeds, settings)
        space, names = describe.space, describe.names
        windows = self._survey.windows(seeds, space.halo)
        clicked = describe(seeds, np.ones(len(seeds)), windows)
        features = clicked.features * np.array([space.unit(name) for name in names])
        limits = (-math.inf, math.inf)
        if settings.method == "paper":
            beta = paper.fit(windows, features, wanted, space, settings, self._range)
            weights = dict(zip(names, beta.tolist(), strict=True))
        else:
            w, _ = guided.fit(
                clicked.where(wanted), clicked.where(~wanted), self._anchors(describe, seeds), settings
            )
            weights = {
                n: float(x * space.sign * space.noise / space.unit(n))
                for n, x in zip((*names, BIAS), w, strict=True)
            }
            limits = (space.threshold, math.inf) if space.dark else (-math.inf, space.threshold)
        typical = dict(zip(names, features.mean(axis=0).tolist(), strict=True))
        effects = {name: weight * typical.get(name, 1.0) for name, weight in weights.items() if weight}
        model = Model(settings, space, weights, limits, include, exclude, effects=effects)
        return replace(model, unmet=tuple(map(tuple, seeds[self._inside(model, seeds) != wanted].tolist())))

    def suggest(self, model: Model) -> tuple[int, ...] | None:
        """The voxel at which another click would help most, if there is one."""
        seeds = np.concatenate([model.include, model.exclude])
        describe = self._describer(seeds, model.settings)
        pool = self._anchors(describe, seeds)
        space = describe.space
        w = (
            np.array([model.weights.get(n, 0.0) * space.unit(n) for n in describe.names])
            * space.sign
            / space.noise
        )
        bias = model.weights.get(BIAS, 0.0) * space.sign / space.noise
        clicked = describe(seeds, np.ones(len(seeds)), self._survey.windows(seeds, space.halo))
        return most_telling(pool, clicked, pool.level - pool.features @ w - bias)

    def _inside(self, model: Model, seeds: Points) -> NDArray[np.bool_]:
        windows = self._survey.windows(seeds, model.halo)
        centre = tuple(slice(h, h + 1) for h in model.halo)
        return np.array(
            [
                model.mask_of(w, centre, origin=s - model.halo).item()
                for w, s in zip(windows, seeds, strict=True)
            ],
            bool,
        )

    def _describer(self, seeds: Points, settings: Settings) -> Describer:
        is_paper = settings.method == "paper"
        names = settings.features or (paper.FEATURES if is_paper else tuple(n for n in BUILT_IN if n != BIAS))
        custom = custom_among(names)
        noise, floor = self._levels(settings.threshold, settings.dark)
        size = settings.size or (paper.SIZE if is_paper else 9)
        z, y, x = np.divide(self._volume.spacing, min(self._volume.spacing)).round(3).tolist()
        aspect = (1.0, 1.0, 1.0) if is_paper else (z, y, x)
        space = Space(settings.threshold, settings.dark, size, max(size // 2 | 1, 3), aspect, noise, floor)
        return Describer(space, names, custom)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return levels.grey_range(block.grey for block in self._survey.spread)

    def _measure_levels(self, threshold: float, dark: bool) -> levels.Levels:
        levels.check_threshold(self._survey, threshold, self._range)
        return levels.measure(self._survey.spread, threshold, -1 if dark else 1)

    def _anchors(self, describe: Describer, seeds: Points) -> Sample:
        key = describe.space, describe.names, tuple(describe.custom.values())
        if key not in self._drawn:
            self._drawn = {key: anchors.draw(self._survey.spread, describe, _ANCHORS)}
        return self._drawn[key]
