"""Training on one scan, click after click."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.features import custom_among
from napari_faith.features.catalogue import BIAS, BUILT_IN, INNER
from napari_faith.features.space import global_mask, without_padding
from napari_faith.inputs.boxes import check_reaches
from napari_faith.inputs.points import are_among, as_points, as_tuples, checked_seeds, distinct
from napari_faith.inputs.settings import Settings
from napari_faith.model import ModelCore
from napari_faith.model.confinement import Confinement
from napari_faith.model.drawing import Drawing
from napari_faith.model.mends import Mends
from napari_faith.model.scan_signature import ScanSignature
from napari_faith.training import paper
from napari_faith.training.guided import fitting, snapping
from napari_faith.training.guided.clicks import interpret
from napari_faith.training.guided.finding import LinearFit
from napari_faith.training.guided.thickness import inner_size, suited_to
from napari_faith.training.guided.variants import VariantStore
from napari_faith.training.inspection import inspect, inspect_for_paper, levels
from napari_faith.training.inspection.blur import USUAL_BLUR
from napari_faith.training.inspection.materials import profile_of
from napari_faith.training.inspection.padding import Padding, find_padding
from napari_faith.training.sampling.anchors import AnchorStore
from napari_faith.training.sampling.extractor import FeatureExtractor, batches
from napari_faith.training.sampling.scan_sample import ScanSample, grey_range
from napari_faith.training.suggest import most_telling
from napari_faith.typing import Doubles, Points, Sliceable
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.regions import corner, grow, shifted

#: So many seeds set the window and the drawing. Later clicks mend odd places, and should not change them.
_FIRST_SEEDS = 20


class Trainer:
    """Keeps what it has read and measured, which speeds up later fits and never changes them.

    Use it from one thread at a time.
    """

    def __init__(self, volume: Volume | Sliceable) -> None:
        self._volume = as_volume(volume)
        self._sample = ScanSample(self._volume.array)
        self._anchors, self._variants = AnchorStore(self._sample), VariantStore(self._sample)
        self._inspected = lru_cache(4)(self._inspect)
        self._chosen = lru_cache(4)(self._choose)
        self._range = cache(lambda: grey_range(block.grey for block in self._sample.spread))
        self._profile = cache(lambda: profile_of(self._sample.images, self._volume.geometry))
        self._accepted: set[float] = set()

    def grey_values(self) -> Doubles:
        """Finite grey values from a small part of the scan."""
        return self._sample.glimpse

    def automatic_threshold(self) -> float:
        """A starting value: Otsu's threshold of the sample, less its padding and its outliers."""
        from skimage.filters import threshold_otsu

        values = self.grey_values()
        if not len(values):
            raise FaithError("The scan holds no finite grey value.")
        inner = values[values > values.min()]
        if len(inner) and inner.min() < inner.max():
            values = np.minimum(inner, max(np.quantile(inner, 0.9999), inner[inner > inner.min()].min()))
        threshold = float(threshold_otsu(values))
        return threshold if self._volume.dtype.kind == "f" else float(math.ceil(threshold))

    @cached_property
    def padding(self) -> Padding | None:
        return find_padding(self._sample)

    def plain(self, threshold: float, *, dark: bool) -> ModelCore:
        """The model for no seeds: the global threshold, less the padding. Once that is known, it reads nothing."""
        model, padding = ModelCore.plain(threshold, dark=dark), self._padding_at(threshold)
        if padding and padding.only_outside and padding.is_foreground(threshold, dark):
            drawing = Drawing((USUAL_BLUR,) * 3)
            return replace(model, limits=(model.threshold,) * 2, drawing=drawing, padding=padding.value)
        return model

    def unseeded(self, settings: Settings) -> ModelCore:
        """`plain`, as a model to keep: it is checked against the scan, and remembers its grey levels."""
        self._check_threshold(settings.threshold, as_points(()))
        if padding := self._padding_at(settings.threshold):
            padding.warn_if_it_stays(settings.threshold, settings.dark)
        return replace(self.plain(settings.threshold, dark=settings.dark), profile=self._profile())

    def fit(self, include: ArrayLike | None, exclude: ArrayLike | None, settings: Settings) -> ModelCore:
        include, exclude = checked_seeds(include, exclude, self._volume.shape)
        for box in settings.boxes:
            check_reaches(box, self._volume.shape)
        custom_among(settings.features or ())
        self._check_threshold(settings.threshold, np.concatenate([include, exclude]))
        model = (self._fit_paper if settings.method == "paper" else self._fit_guided)(include, exclude, settings)
        return replace(model, profile=self._profile())

    def prepare(self, settings: Settings, check: Callable[[], None]) -> None:
        """Do now what the first `fit` can be spared. `check` is called between the steps, and may raise."""
        low, high = self._range()
        self._profile()
        if low <= settings.threshold <= high and settings.method == "guided":
            check()
            extractor, _ = self._study(no_seeds := as_points(()), settings)
            check()
            self._anchors.around(no_seeds, extractor, None)

    def suggest(self, model: ModelCore) -> tuple[int, ...] | None:
        """The voxel at which another click would help most, if there is one."""
        settings, seeds = model.settings, np.concatenate([model.include, model.exclude])
        self._check_threshold(settings.threshold, seeds)
        extractor, drawing = self._study(model.include, settings)
        if weights := {name: weight for name, weight in model.weights.items() if weight}:
            names = tuple(dict.fromkeys([*extractor.names, *weights]))
            extractor = extractor._replace(space=model.space, names=names, custom={**extractor.custom, **model.custom})
        space, pool = extractor.space, self._anchors.around(seeds, extractor, Confinement.of(settings, seeds))
        shifts = pool.rows[:, 1:] @ [space.in_levels(name, weights.get(name, 0.0)) for name in extractor.names]
        margins = pool.level - np.clip(shifts, *sorted(map(space.level, model.limits)))
        drawn = (model.drawing or drawing).draws(pool.relief)
        return most_telling(pool.where(drawn), seeds, extractor.rows(self._sample.windows, seeds), margins[drawn])

    def brightest_beside(self, voxel: Points, axis: int, *, dark: bool) -> tuple[int, ...]:
        """Of the 3 × 3 voxels around one, in its slice across `axis`. With `dark`, the darkest. Of equals, itself."""
        radius = [int(other != axis) for other in range(3)]
        around = grow(tuple(slice(i, i + 1) for i in voxel.tolist()), radius, self._volume.shape)
        window = self._sample.windows(voxel[None], (1, 1, 1))[0][shifted(around, (1 - voxel).tolist())].astype(float)
        levels = np.nan_to_num(-window if dark else window, nan=-np.inf)
        best = np.argwhere(levels == levels.max()) + corner(around)
        return tuple(best[np.abs(best - voxel).sum(axis=1).argmin()].tolist())

    def _fit_paper(self, include: Points, exclude: Points, settings: Settings) -> ModelCore:
        extractor, _ = self._study(include, settings)
        space, names, seeds = extractor.space, extractor.names, np.concatenate([include, exclude])
        wanted = np.arange(len(seeds)) < len(include)
        features = extractor.rows(self._sample.windows, seeds)[:, 1:] * np.array([space.unit(name) for name in names])
        problem = paper.problem_of(self._sample.windows(seeds, space.halo), features, wanted, space, self._range())
        beta, lam, mu = paper.fit(problem, space, settings)
        margin = max(space.noise, float(np.median(np.abs(features @ beta))) / 4)
        weights = _generous(dict(zip(names, beta.tolist(), strict=True)), margin, settings)
        effects = _effects(weights, names, features[wanted == wanted.any()])
        model = ModelCore(
            settings, space, weights, include=include, exclude=exclude, effects=effects, penalty=(lam, mu)
        )
        parts = [seeds[part] for part in batches(len(seeds), space.halo)]
        inside = [model.holds(self._sample.windows(part, space.halo), part, self._volume.shape) for part in parts]
        return replace(model, unmet=as_tuples(seeds[np.concatenate(inside) != wanted]))

    def _fit_guided(self, include: Points, exclude: Points, settings: Settings) -> ModelCore:
        sample, scan = self._sample, self._inspected(settings.threshold, settings.dark, is_guided=True)
        moved = snapping.snap(sample, scan, include, barred=exclude) if settings.snap else include
        meant, snapped = distinct(moved), (moved != include).any(axis=1)
        seeds, wanted = np.concatenate([meant, exclude]), np.arange(len(meant) + len(exclude)) < len(meant)
        grey = without_padding(sample.windows(seeds, (0, 0, 0)).ravel(), scan.padding)
        contradicted = wanted & are_among(seeds, exclude)
        usable, confinement = np.isfinite(grey) & ~contradicted, Confinement.of(settings, seeds)
        obeyed = usable & (confinement.holds(seeds) if confinement else True)
        is_global = global_mask(grey, settings.threshold, dark=settings.dark)

        extractor, drawing = self._study(seeds[usable & wanted], settings)
        space, names = extractor.space, extractor.names
        clicks = interpret(
            sample, self._variants, extractor, drawing, seeds[usable], wanted[usable], snap=settings.snap
        )
        found = fitting.fit(clicks, self._anchors.around(seeds, extractor, confinement), drawing, extractor, settings)
        weights = _in_grey_values(found.lowering or found.raising, extractor, settings)
        leading = clicks.own[clicks.wanted == bool(found.lowering), 1:] * [space.unit(name) for name in names]
        low, high = sorted(float(space.threshold + space.sign * space.noise * level) for level in found.limits)
        return ModelCore(
            settings,
            space,
            weights,
            (low, high),
            include,
            exclude,
            unmet=as_tuples(seeds[contradicted | ~obeyed & (is_global != wanted)]),
            snapped=as_tuples(include[snapped]),
            snapped_to=as_tuples(moved[snapped]),
            effects=_effects(weights, names, leading),
            penalty=rule.penalty if (rule := found.lowering or found.raising) else None,
            drawing=found.drawing,
            raising=_in_grey_values(found.raising, extractor, settings) if found.lowering and found.raising else {},
            mends=Mends(ScanSignature.of(self._volume.array, seeds, sample.windows), *found.mends),
            padding=extractor.padding,
        )

    def _study(self, include: Points, settings: Settings) -> tuple[FeatureExtractor, Drawing]:
        first = as_tuples(include[:_FIRST_SEEDS])
        extractor, drawing = self._chosen(first, settings.threshold, settings.dark, settings.size, settings.method)
        names = settings.features or extractor.names
        return extractor._replace(names=names, custom=custom_among(names)), drawing

    def _choose(
        self, include: tuple[tuple[int, ...], ...], threshold: float, dark: bool, size: int | None, method: str
    ) -> tuple[FeatureExtractor, Drawing]:
        """The window, the default features and the drawing that suit the first seeds."""
        sample, extractor = self._sample, self._inspected(threshold, dark, is_guided=method == "guided")
        drawing, names = Drawing(extractor.relief.blur), paper.FEATURES
        if method == "guided":
            drawing, fitting = suited_to(sample, extractor, as_points(include))
            size = size or fitting
            names = tuple(name for name in BUILT_IN if size > 3 or not name.startswith(INNER))
        size = size or paper.SIZE
        space = replace(extractor.space, size=size, inner_size=inner_size(size))
        return extractor._replace(space=space, names=names), drawing

    def _inspect(self, threshold: float, dark: bool, *, is_guided: bool) -> FeatureExtractor:
        if not is_guided:
            return inspect_for_paper(self._sample, threshold, dark)
        return inspect(self._sample, self._volume.spacing, self._padding_at(threshold), threshold, dark)

    def _padding_at(self, threshold: float) -> Padding | None:
        return self.padding and self.padding.at(threshold)

    def _check_threshold(self, threshold: float, seeds: Points) -> None:
        if threshold not in self._accepted:
            low, high = grey_range([self._sample.windows(seeds, (4, 4, 4))])
            levels.check_threshold(self._sample, threshold, (min(low, self._range()[0]), max(high, self._range()[1])))
            self._accepted.add(threshold)


def _in_grey_values(rule: LinearFit | None, extractor: FeatureExtractor, settings: Settings) -> dict[str, float]:
    space, names = extractor.space, extractor.names
    if rule is None:
        return dict.fromkeys(names, 0.0)
    weights = {name: float(w) / space.in_levels(name, 1) for name, w in zip(names, rule.weights, strict=True)}
    return _generous(weights, rule.margin * space.noise, settings)


def _generous(weights: dict[str, float], margin: float, settings: Settings) -> dict[str, float]:
    if not settings.generosity:
        return weights
    return weights | {BIAS: weights.get(BIAS, 0.0) - (-1 if settings.dark else 1) * settings.generosity * margin}


def _effects(weights: dict[str, float], names: tuple[str, ...], features: Doubles) -> dict[str, float]:
    typical = dict(zip(names, features.mean(axis=0), strict=True)) if len(features) else {}
    return {name: float(weight * typical.get(name, 1)) for name, weight in weights.items() if weight}


def warm_up() -> None:
    """Compile what a usual scan needs, on a faint wall. There are too few edges to measure a blur."""
    scan = np.zeros((12, 5, 5), np.uint16)
    scan[0], scan[5:8], scan[6] = 200, 35, 60
    Trainer(scan).fit([(6, 2, 2)], [(6, 0, 0)], Settings(100)).apply(scan)
