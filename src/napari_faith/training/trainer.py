"""Training on one scan, click after click."""

import math
import warnings
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError, FaithWarning
from napari_faith.features import custom_among
from napari_faith.features.catalogue import BIAS, BUILT_IN, INNER
from napari_faith.features.relief import Relief
from napari_faith.features.space import Space, without_padding
from napari_faith.model import Model
from napari_faith.model.confinement import Confinement
from napari_faith.model.drawing import Drawing
from napari_faith.model.mends import Mends, Signature
from napari_faith.settings import Settings
from napari_faith.training import guided, levels, paper, scale, snapping
from napari_faith.training.anchors import AnchorStore
from napari_faith.training.blur import USUAL_BLUR, measure_blur
from napari_faith.training.clicks import interpret
from napari_faith.training.describing import Describer, batches
from napari_faith.training.finding import Fit
from napari_faith.training.padding import find_padding
from napari_faith.training.seeds import Points, as_tuples, check_boxes, checked_seeds, distinct
from napari_faith.training.suggest import most_telling
from napari_faith.training.survey import Survey, grey_range
from napari_faith.training.thickness import drawing_for
from napari_faith.volume import as_volume

#: So many seeds set the window and the drawing. Later clicks mend odd places, and should not change them.
_FIRST_SEEDS = 20


class Trainer:
    """Keeps what it has read and measured, which speeds up later fits and never changes them.

    Use it from one thread at a time.
    """

    def __init__(self, volume: Any) -> None:
        self._volume = as_volume(volume)
        self._survey = Survey(self._volume.array)
        self._anchors = AnchorStore(self._survey)
        self._measured = lru_cache(4)(self._measure)
        self._chosen = lru_cache(4)(self._choose)
        self._accepted: set[float] = set()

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
        custom_among(settings.features or ())
        self._check_threshold(settings.threshold, np.concatenate([include, exclude]))
        return (self._fit_paper if settings.method == "paper" else self._fit_guided)(include, exclude, settings)

    def suggest(self, model: Model) -> tuple[int, ...] | None:
        """The voxel at which another click would help most, if there is one."""
        settings, seeds = model.settings, np.concatenate([model.include, model.exclude])
        self._check_threshold(settings.threshold, seeds)
        describe, drawing = self._study(model.include, model.exclude, settings)
        if weights := {name: weight for name, weight in model.weights.items() if weight}:
            names = tuple(dict.fromkeys([*describe.names, *weights]))
            describe = describe._replace(space=model.space, names=names, custom={**describe.custom, **model.custom})
        space, pool = describe.space, self._anchors.around(seeds, describe, Confinement.of(settings, seeds))
        shifts = pool.rows[:, 1:] @ [space.in_levels(name, weights.get(name, 0.0)) for name in describe.names]
        margins = pool.level - np.clip(shifts, *sorted(map(space.level, model.limits)))
        drawn = (model.drawing or drawing).draws(pool.relief)
        return most_telling(pool.where(drawn), seeds, describe.rows(self._survey.windows, seeds), margins[drawn])

    def _fit_paper(self, include: Points, exclude: Points, settings: Settings) -> Model:
        describe, _ = self._study(include, exclude, settings)
        space, names, seeds = describe.space, describe.names, np.concatenate([include, exclude])
        wanted = np.arange(len(seeds)) < len(include)
        features = describe.rows(self._survey.windows, seeds)[:, 1:] * np.array([space.unit(name) for name in names])
        beta = paper.fit(self._survey.windows(seeds, space.halo), features, wanted, space, settings, self._range)
        margin = max(space.noise, float(np.median(np.abs(features @ beta))) / 4)
        weights = _generous(dict(zip(names, beta.tolist(), strict=True)), margin, settings)
        effects = _effects(weights, names, features[wanted == wanted.any()])
        model = Model(settings, space, weights, include=include, exclude=exclude, effects=effects)
        parts = [seeds[part] for part in batches(len(seeds), space.halo)]
        inside = [model.holds(self._survey.windows(part, space.halo), part, self._volume.shape) for part in parts]
        return replace(model, unmet=as_tuples(seeds[np.concatenate(inside) != wanted]))

    def _fit_guided(self, include: Points, exclude: Points, settings: Settings) -> Model:
        survey, plain = self._survey, self._measured(settings.threshold, settings.dark, is_guided=True)
        moved = snapping.snap(survey, plain, include) if settings.snap else include
        # A voxel that the user has excluded is no place to move to.
        barred = set(as_tuples(exclude))
        moved = np.where([[voxel in barred] for voxel in as_tuples(moved)] or False, include, moved)
        meant = distinct(moved)
        seeds, wanted = np.concatenate([meant, exclude]), np.arange(len(meant) + len(exclude)) < len(meant)
        confinement = Confinement.of(settings, seeds)
        grey = survey.windows(seeds, (0, 0, 0)).ravel()
        has_value = np.isfinite(without_padding(grey, plain.padding))
        usable = has_value & ~(wanted & [voxel in barred for voxel in as_tuples(seeds)])

        describe, drawing = self._study(seeds[usable & wanted], seeds[usable & ~wanted], settings)
        space, names = describe.space, describe.names
        clicks = interpret(survey, describe, drawing, seeds[usable], wanted[usable], snap=settings.snap)
        found = guided.fit(clicks, self._anchors.around(seeds, describe, confinement), drawing, names, space.aspect, settings)

        def in_grey_values(rule: Fit | None) -> dict[str, float]:
            if rule is None:
                return dict.fromkeys(names, 0.0)
            weights = {name: float(w) / space.in_levels(name, 1) for name, w in zip(names, rule.weights, strict=True)}
            return _generous(weights, rule.margin * space.noise, settings)

        weights = in_grey_values(found.lowering or found.raising)
        leading = clicks.own[clicks.wanted == bool(found.lowering), 1:] * [space.unit(name) for name in names]
        low, high = sorted(float(space.threshold + space.sign * space.noise * level) for level in found.limits)
        is_global = Model.plain(space.threshold, dark=space.dark).global_mask(without_padding(grey, plain.padding))
        obeyed = usable & (confinement.holds(seeds) if confinement else True)
        unmet = ~obeyed & ((is_global != wanted) | has_value & ~usable)
        snapped = (moved != include).any(axis=1)
        return Model(
            settings,
            space,
            weights,
            (low, high),
            include,
            exclude,
            unmet=as_tuples(seeds[unmet]),
            snapped=as_tuples(include[snapped]),
            snapped_to=as_tuples(moved[snapped]),
            effects=_effects(weights, names, leading),
            drawing=found.drawing,
            raising=in_grey_values(found.raising) if found.lowering and found.raising else {},
            mends=Mends(Signature.of(self._volume.shape, seeds, survey.windows), *found.mends),
            padding=describe.padding,
        )

    def _study(self, include: Points, exclude: Points, settings: Settings) -> tuple[Describer, Drawing]:
        first = (as_tuples(seeds[:_FIRST_SEEDS]) for seeds in (include, exclude[: 0 if len(include) else None]))
        describe, drawing = self._chosen(*first, settings.threshold, settings.dark, settings.size, settings.method)
        names = settings.features or describe.names
        return describe._replace(names=names, custom=custom_among(names)), drawing

    def _choose(
        self, include: Any, exclude: Any, threshold: float, dark: bool, size: int | None, method: str
    ) -> tuple[Describer, Drawing]:
        """The window, the default features and the drawing that suit the first seeds."""
        survey, describe = self._survey, self._measured(threshold, dark, is_guided=method == "guided")
        drawing, names = Drawing(describe.relief.blur), paper.FEATURES
        if method == "guided":
            seeds = np.array(include + exclude, np.int64).reshape(-1, 3)
            missed = seeds[: len(include)][describe.levels(survey.windows(seeds[: len(include)], (0, 0, 0))).ravel() < 0]
            drawing = drawing_for(survey, describe, snapping.climb(survey, describe, snapping.climb(survey, describe, missed)))
            size = size or scale.fitting_size(survey, describe, seeds, solid=drawing.is_solid)
            names = tuple(name for name in BUILT_IN if size > 3 or not name.startswith(INNER))
        size = size or paper.SIZE
        space = replace(describe.space, size=size, inner_size=scale.inner_size(size))
        return describe._replace(space=space, names=names), drawing

    def _measure(self, threshold: float, dark: bool, *, is_guided: bool) -> Describer:
        """What is known of the scan before the first click."""
        blocks, sign = self._survey.spread, -1 if dark else 1
        usual = (USUAL_BLUR,) * 3
        if not is_guided:
            # The paper's cross entropy is measured from the scan's air, wherever that lies.
            noise, floor = levels.measure(blocks, threshold, sign, everywhere=True)
            return Describer(Space(threshold, dark, noise=noise, floor=floor), Relief(usual), None)
        padding = find_padding(self._survey, threshold)
        counts = padding is not None and sign * (padding.value - threshold) >= 0
        if padding and (counts or padding.only_outside):
            blocks = [block._replace(grey=without_padding(block.grey, padding.value)) for block in blocks]
        noise, floor = levels.measure(blocks, threshold, sign)
        z, y, x = np.divide(self._volume.spacing, min(self._volume.spacing)).round(3).tolist()
        space = Space(threshold, dark, aspect=(z, y, x), noise=noise, floor=floor)
        if padding and counts and not padding.only_outside:
            warnings.warn(
                f"The corners of the scan are padded with {padding.value:g}. That value also occurs inside it, so the "
                "padding stays in the mask. Segment a region inside the field of view to leave it out.",
                FaithWarning,
                stacklevel=2,
            )
        # Where nothing else is background, the padding is the only one that there is.
        ignored = padding.value if padding and padding.only_outside and (counts or space.level(floor) < -6) else None
        return Describer(space, Relief(measure_blur(blocks, space) or usual), ignored)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return grey_range(block.grey for block in self._survey.spread)

    def _check_threshold(self, threshold: float, seeds: Points) -> None:
        if threshold not in self._accepted:
            low, high = grey_range([self._survey.windows(seeds, (4, 4, 4))])
            levels.check_threshold(self._survey, threshold, (min(low, self._range[0]), max(high, self._range[1])))
            self._accepted.add(threshold)


def _generous(weights: dict[str, float], margin: float, settings: Settings) -> dict[str, float]:
    if not settings.generosity:
        return weights
    return weights | {BIAS: weights.get(BIAS, 0.0) - (-1 if settings.dark else 1) * settings.generosity * margin}


def _effects(weights: dict[str, float], names: tuple[str, ...], features: NDArray[Any]) -> dict[str, float]:
    typical = dict(zip(names, features.mean(axis=0), strict=True)) if len(features) else {}
    return {name: float(weight * typical.get(name, 1)) for name, weight in weights.items() if weight}
