"""A trainer fits models to one scan, click after click."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from napari_faith.errors import FaithError
from napari_faith.features import custom_among
from napari_faith.features.catalogue import BIAS, BUILT_IN, CONTEXT, INNER, SHAPE
from napari_faith.features.space import global_mask, without_padding
from napari_faith.inputs.boxes import check_reaches
from napari_faith.inputs.points import are_among, as_points, as_tuples, checked_seeds, distinct
from napari_faith.inputs.settings import Settings
from napari_faith.model import ModelCore
from napari_faith.model.confinement import Confinement
from napari_faith.model.corrections import LocalCorrections
from napari_faith.model.drawing import Drawing
from napari_faith.model.scan_signature import ScanSignature
from napari_faith.training import paper
from napari_faith.training.guided import clicks, fitting
from napari_faith.training.guided.clicks import Background, Kind
from napari_faith.training.guided.rules import LinearFit
from napari_faith.training.inspection.imaging import Padding, check_threshold, find_padding, inspect, inspect_for_paper
from napari_faith.training.inspection.materials import profile_of
from napari_faith.training.sampling.anchors import Anchors, AnchorStore
from napari_faith.training.sampling.extractor import ContextStore, FeatureExtractor, batches
from napari_faith.training.sampling.scan_sample import ScanSample, grey_range
from napari_faith.typing import Doubles, Floats, Points, Sliceable
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.regions import corner, grow, shifted
from napari_faith.volume.volume import aspect_of

#: K for thin structure, and for a scan that is noisy or a structure that is solid.
_THIN_SIZE, _SOLID_SIZE = 7, 11

#: A click is suggested among so many anchors, those nearest to their threshold.
_CLOSE_CALLS = 1500


class Trainer:
    """A trainer keeps what it has read and measured of its scan, which speeds up later fits and never changes them.

    Use it from one thread at a time.
    """

    def __init__(self, volume: Volume | Sliceable) -> None:
        self._volume = as_volume(volume)
        self._sample = ScanSample(self._volume.array)
        self._contexts = ContextStore(self._sample)
        self._anchors = AnchorStore(self._sample, self._contexts)
        self._inspected = lru_cache(4)(self._inspect)
        self._range = cache(lambda: grey_range(block.grey for block in self._sample.spread))
        self._profile = cache(lambda: profile_of(self._sample.images, self._volume.geometry))
        self._accepted: set[float] = set()

    def grey_values(self) -> Doubles:
        """Return finite grey values from a small part of the scan."""
        return self._sample.grey_values

    def automatic_threshold(self) -> float:
        """Return Otsu's threshold of the sample, less its padding and its outliers, as a starting value."""
        from skimage.filters import threshold_otsu

        values = self.grey_values()
        if not len(values):
            raise FaithError("The scan holds no finite grey value.")
        inner = values[values > values.min()]
        if len(inner) and inner.min() < inner.max():
            values = np.minimum(inner, max(np.quantile(inner, 0.9999), inner[inner > inner.min()].min()))
        threshold = float(threshold_otsu(values))
        return (
            round(threshold, self.decimals(threshold))
            if self._volume.dtype.kind == "f"
            else float(math.ceil(threshold))
        )

    def usual_range(self, threshold: float) -> tuple[float, float]:
        """Return the range of the sample and a threshold, less outliers such as a few voxels of metal."""
        values = np.asarray(self.grey_values(), float)
        low, high = np.quantile(values, [0.0002, 0.9998]).tolist()
        low, high = min(low, threshold), max(high, threshold)
        return (low, high) if low < high else (values.min(), max(values.max(), low + max(1, abs(low) / 100)))

    def decimals(self, threshold: float) -> int:
        """Return as many as a threshold needs."""
        low, high = self.usual_range(threshold)
        return max(0, 3 - math.floor(math.log10(high - low))) if self._volume.dtype.kind == "f" else 0

    @cached_property
    def padding(self) -> Padding | None:
        return find_padding(self._sample)

    def plain(self, threshold: float, *, dark: bool) -> ModelCore:
        """Return the global threshold less the padding, for no seeds. Once that is known, nothing is read."""
        model, padding = ModelCore.plain(threshold, dark=dark), self._padding_at(threshold)
        if padding and padding.only_outside and padding.is_foreground(threshold, dark):
            return replace(model, limits=(model.threshold,) * 2, drawing=Drawing(), padding=padding.value)
        return model

    def unseeded(self, settings: Settings) -> ModelCore:
        """Return the `plain` model as one to keep: it is checked against the scan, and remembers its grey levels."""
        self._check_threshold(settings.threshold, as_points(()))
        if padding := self._padding_at(settings.threshold):
            padding.warn_if_it_stays(settings.threshold, settings.dark)
        return replace(self.plain(settings.threshold, dark=settings.dark), profile=self._profile())

    def fit(self, include: ArrayLike | None, exclude: ArrayLike | None, settings: Settings) -> ModelCore:
        include, exclude = checked_seeds(include, exclude, self._volume.shape)
        for box in settings.boxes:
            check_reaches(box, self._volume.shape)
        custom_among(settings.features or ())
        if not len(include) + len(exclude):
            return self.unseeded(settings)
        self._check_threshold(settings.threshold, np.concatenate([include, exclude]))
        model = (self._fit_paper if settings.method == "paper" else self._fit_guided)(include, exclude, settings)
        return replace(model, profile=self._profile())

    def prepare(self, settings: Settings, check: Callable[[], None]) -> None:
        """Do now what the first `fit` can be spared. `check` is called between the steps, and may raise."""
        low, high = self._range()
        self._profile()
        if low <= settings.threshold <= high and settings.method == "guided":
            check()
            is_clear = self._background(settings).is_clear
            check()
            self._anchors.spread(self._extractor(settings, is_thin=is_clear, is_noisy=not is_clear))

    def suggest(self, model: ModelCore) -> tuple[int, ...] | None:
        """Return the voxel at which another click would help most, if there is one."""
        settings, seeds = model.settings, np.concatenate([model.include, model.exclude])
        self._check_threshold(settings.threshold, seeds)
        extractor = self._extractor(settings, is_thin=True)
        if weights := {name: weight for name, weight in model.weights.items() if weight}:
            names = tuple(dict.fromkeys([*extractor.names, *weights]))
            extractor = extractor._replace(space=model.space, names=names, custom={**extractor.custom, **model.custom})
        space, pool = extractor.space, self._anchors.around(seeds, extractor, Confinement.of(settings, seeds))
        shifts = pool.rows[:, 1:] @ [space.in_levels(name, weights.get(name, 0.0)) for name in extractor.names]
        margins = pool.level - np.clip(shifts, *sorted(map(space.level, model.limits)))
        drawing = model.drawing if isinstance(model.drawing, Drawing) and weights else extractor.drawing
        drawn = pool.local.drawn_by(drawing).drawn >= 0
        self._contexts.fill_in(rows := extractor.rows(self._sample.windows, seeds), seeds, extractor)
        return _most_informative(pool.where(drawn), seeds, rows, margins[drawn])

    def brightest_beside(self, voxel: Points, axis: int, *, dark: bool) -> tuple[int, ...]:
        """Return the brightest of a voxel's 3 × 3 across `axis`, or the darkest with `dark`. Of equals, itself."""
        radius = [int(other != axis) for other in range(3)]
        around = grow(tuple(slice(i, i + 1) for i in voxel.tolist()), radius, self._volume.shape)
        window = self._sample.windows(voxel[None], (1, 1, 1))[0][shifted(around, (1 - voxel).tolist())].astype(float)
        levels = np.nan_to_num(-window if dark else window, nan=-np.inf)
        best = np.argwhere(levels == levels.max()) + corner(around)
        return tuple(best[np.abs(best - voxel).sum(axis=1).argmin()].tolist())

    def _fit_paper(self, include: Points, exclude: Points, settings: Settings) -> ModelCore:
        if wide := [name for name in settings.features or () if name in CONTEXT]:
            raise FaithError(f"The feature {wide[0]!r} lies beyond the window, and is only for the guided method.")
        extractor = self._extractor(settings, is_thin=True)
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
        moved = clicks.snap(sample, scan, include, barred=exclude) if settings.snap else include
        meant, snapped = distinct(moved), (moved != include).any(axis=1)
        seeds, wanted = np.concatenate([meant, exclude]), np.arange(len(meant) + len(exclude)) < len(meant)
        grey = without_padding(sample.windows(seeds, (0, 0, 0)).ravel(), scan.padding)
        contradicted = wanted & are_among(seeds, exclude)
        usable, confinement = np.isfinite(grey) & ~contradicted, Confinement.of(settings, seeds)
        obeyed = usable & (confinement.holds(seeds) if confinement else True)
        is_global = global_mask(grey, settings.threshold, dark=settings.dark)

        background, include_seeds = self._background(settings), np.flatnonzero(usable & wanted)
        around, idle = scan.local(sample.windows, seeds[include_seeds], 1), np.zeros_like(wanted)
        idle[include_seeds] = clicks.are_idle(around, background.level)
        excluded = scan.local(sample.windows, seeds[usable & ~wanted])
        kind, points = clicks.kind_of(around.where(~idle[include_seeds]), excluded, background), seeds.copy()
        if kind == Kind.THIN and settings.snap:
            points[include_seeds] = clicks.off_shoulders(sample, seeds[include_seeds], around)

        extractor = self._extractor(settings, is_thin=kind == Kind.THIN, is_noisy=not background.is_clear)
        space, names = extractor.space, extractor.names
        taught = clicks.describe(sample, self._contexts, extractor, points[usable & ~idle], wanted[usable & ~idle])
        anchors = self._anchors.around(seeds, extractor, confinement)
        found = fitting.fit(taught, anchors, extractor, settings, background.level, kind)
        weights = _in_grey_values(found.lowering or found.raising, extractor, settings)
        leading = taught.own[taught.wanted == (found.limits[0] < 0), 1:] * [space.unit(name) for name in names]
        has_two = found.lowering and found.raising and found.lowering is not found.raising
        low, high = sorted(float(space.threshold + space.sign * space.noise * level) for level in found.limits)
        signature = ScanSignature.of(self._volume.array, seeds, sample.windows)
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
            idle=as_tuples(seeds[idle]),
            effects=_effects(weights, names, leading),
            penalty=rule.penalty if (rule := found.lowering or found.raising) else None,
            drawing=found.drawing,
            raising=_in_grey_values(found.raising, extractor, settings) if has_two else {},
            corrections=LocalCorrections(signature, *found.corrections),
            padding=extractor.padding,
        )

    def _background(self, settings: Settings) -> Background:
        extractor = self._extractor(settings, is_thin=True)
        floor = float(extractor.space.level(extractor.space.floor))
        return fitting.background_of(self._anchors.spread(extractor), floor)

    def _extractor(self, settings: Settings, *, is_thin: bool, is_noisy: bool = False) -> FeatureExtractor:
        """Return an extractor with the user's window and features, or else with those that suit the structure."""
        is_guided = settings.method == "guided"
        scan = self._inspected(settings.threshold, settings.dark, is_guided=is_guided)
        size = settings.size or (paper.SIZE if not is_guided else _THIN_SIZE if is_thin else _SOLID_SIZE)
        names = settings.features or (_guided_features(size, is_noisy=is_noisy) if is_guided else paper.FEATURES)
        space = replace(scan.space, size=size, inner_size=inner_size(size))
        return scan._replace(space=space, names=names, custom=custom_among(names))

    def _inspect(self, threshold: float, dark: bool, *, is_guided: bool) -> FeatureExtractor:
        if not is_guided:
            return inspect_for_paper(self._sample, threshold, dark)
        return inspect(self._sample, aspect_of(self._volume), self._padding_at(threshold), threshold, dark)

    def _padding_at(self, threshold: float) -> Padding | None:
        return self.padding and self.padding.at(threshold)

    def _check_threshold(self, threshold: float, seeds: Points) -> None:
        if threshold not in self._accepted:
            low, high = grey_range([self._sample.windows(seeds, (4, 4, 4))])
            check_threshold(self._sample, threshold, (min(low, self._range()[0]), max(high, self._range()[1])))
            self._accepted.add(threshold)


def inner_size(size: int) -> int:
    """Return the inner window's width. It tells a wall's middle from its shoulders, which the outer blurs together."""
    return 3 if size <= 9 else size // 2 | 1


def _guided_features(size: int, *, is_noisy: bool) -> tuple[str, ...]:
    """Return the guided method's features. Ratios within the window add nothing to the rest, and raise the noise.

    In a noisy scan the inner window and the extremes show little but the noise, and they are half of the work.
    """
    if is_noisy:
        return (*(name for name, feature in SHAPE.items() if feature.in_grey_values), BIAS, *CONTEXT)
    names = (name for name, feature in BUILT_IN.items() if feature.in_grey_values or name in (BIAS, *CONTEXT))
    return tuple(name for name in names if size > 3 or not name.startswith(INNER))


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


def _most_informative(anchors: Anchors, seeds: Points, rows: Floats, margins: Doubles) -> tuple[int, ...] | None:
    """Return the anchor that is a close call, unlike every seed, and like many other close calls.

    `rows` describe the seeds, and `margins` is how far each anchor lies above its local threshold. Voxels beside the
    global mask are passed over: a click there moves a surface by a voxel, and finds no structure.
    """
    open_ = ~anchors.local.touches_mask
    if len(seeds):
        open_ &= KDTree(seeds).query(anchors.points, distance_upper_bound=4)[0] > 3
    if not open_.any():
        return None
    closest = np.flatnonzero(open_)[np.argsort(np.abs(margins[open_]), kind="stable")[:_CLOSE_CALLS]]
    typical = np.median(np.abs(margins[closest])) + 1e-9
    doubt = np.exp(-0.5 * (margins[closest] / typical) ** 2)
    scale = anchors.rows.std(axis=0) + 1e-9
    descriptors = anchors.rows[closest] / scale
    count = min(20, len(closest))
    spacing = KDTree(descriptors).query(descriptors, [count])[0][:, 0]
    novelty = KDTree(rows / scale).query(descriptors)[0] if len(seeds) else 1.0
    best = closest[np.argmax(doubt * novelty / (spacing + np.median(spacing) + 1e-9))]
    return tuple(anchors.points[best].tolist())


def warm_up() -> None:
    """Compile what a usual scan needs, on a faint wall that is wanted in one place and not in another."""
    scan = np.random.default_rng(0).integers(100, 104, (20, 12, 12), np.uint16)
    scan[:3] += 200
    scan[9:12] += np.array([35, 60, 35], np.uint16)[:, None, None]
    model = Trainer(scan).fit([(10, 2, 2), (10, 3, 8)], [(10, 9, 9)], Settings(200))
    # Nothing is computed for a feature with no weight, nor for plugs beyond the limits.
    replace(model, weights=dict.fromkeys(model.weights, 1e-3) | {BIAS: -100}, limits=(0, 200)).apply(scan)
