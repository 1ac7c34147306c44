"""The model θ(U) = θ_g + βᵀF(U), with all that is needed to apply it and to go on editing it."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_faith.engine.driver import for_each
from napari_faith.errors import FaithError
from napari_faith.features import CustomFeature, custom_among
from napari_faith.features.space import FeatureSpace
from napari_faith.inputs.points import as_points, as_tuples
from napari_faith.inputs.settings import Settings
from napari_faith.model import storage
from napari_faith.model.confinement import Confinement
from napari_faith.model.corrections import LocalCorrections
from napari_faith.model.drawing import Drawing
from napari_faith.model.guided_rule import GuidedRule, GuidedSteps
from napari_faith.model.legacy import calibration
from napari_faith.model.legacy.drawing import CrestDrawing
from napari_faith.model.legacy.rule import CrestRule
from napari_faith.model.rule import LinearRule, Margins, Rule
from napari_faith.model.scan_profile import GreyMapping, ScanProfile
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Bools, Floats, Halo, Json, Mask, PathLike, Points, Region, Sliceable, Voxels
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.arrays import is_dask
from napari_faith.volume.regions import corner, even_blocks, grow, split, whole, within

if TYPE_CHECKING:
    import dask.array as da

_OfRegion = Callable[..., Voxels]

_BLOCK = (256, 256, 1024)


@dataclass(frozen=True, eq=False)
class ModelCore:
    """A core holds all that training found, and computes any region's mask. `Model` documents what users see."""

    settings: Settings
    space: FeatureSpace = field(repr=False)
    weights: Mapping[str, float] = field(default_factory=dict)
    #: The local threshold is clipped to these grey values.
    limits: tuple[float, float] = field(default=(-math.inf, math.inf), repr=False)
    include: Points = field(default_factory=lambda: as_points(()), repr=False)
    exclude: Points = field(default_factory=lambda: as_points(()), repr=False)
    unmet: tuple[tuple[int, ...], ...] = ()
    snapped: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    #: The grey values by which each feature moves the threshold, averaged over the seeds.
    effects: Mapping[str, float] = field(default_factory=dict, repr=False)
    snapped_to: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    #: The include seeds that lie in the background. They set their own voxel, and teach nothing.
    idle: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    #: The λ and μ that gave the weights, whether the user or the method chose them.
    penalty: tuple[float, float] | None = field(default=None, repr=False)
    #: Without one, the mask is what the weights find, and the fields below are empty.
    drawing: Drawing | CrestDrawing | None = field(default=None, repr=False)
    #: If there are any, these stand in for `weights` inside the global mask.
    raising: Mapping[str, float] = field(default_factory=dict, repr=False)
    corrections: LocalCorrections | None = field(default=None, repr=False)
    #: A grey value that is no part of the scan, and counts as NaN.
    padding: float | None = field(default=None, repr=False)
    profile: ScanProfile | None = field(default=None, repr=False)
    #: If it was trained on other grey values, how they became those that it now has.
    grey_mapping: GreyMapping | None = field(default=None, repr=False)
    #: Whether it is from a release that read a calibrated file's stored values.
    predates_calibration: bool = field(default=False, repr=False)
    custom: Mapping[str, CustomFeature] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        used = (name for weights in (self.weights, self.raising) for name, weight in weights.items() if weight)
        object.__setattr__(self, "custom", custom_among(used))

    @classmethod
    def plain(cls, threshold: float, *, dark: bool = False) -> "ModelCore":
        """Return a model that applies the global threshold alone."""
        settings = Settings(threshold, dark=dark)
        return cls(settings, FeatureSpace(settings.threshold, settings.dark))

    @property
    def threshold(self) -> float:
        return self.settings.threshold

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def halo(self) -> tuple[int, int, int]:
        return self._rule.halo

    @property
    def draft_halo(self) -> tuple[int, int, int]:
        return self._draft_rule.least_halo

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that tell the user what the mask leaves out that might be expected in it."""
        notes = []
        if self.drawing and self.corrections is None and len(self.include) + len(self.exclude):
            notes.append("The seeds were clicked on another scan, so only the rule that they taught applies here.")
        elif self.idle:
            z, y, x = self.idle[-1]
            others = f" So do {len(self.idle) - 1} more." if len(self.idle) > 1 else ""
            notes.append(f"The seed at z={z}, y={y}, x={x} lies in the background, and teaches nothing.{others}")
        if self.grey_mapping:
            notes.append(f"The model's grey values were matched to this scan's by {self.grey_mapping}.")
        if self.padding is not None and self.global_mask(np.array(self.padding)):
            notes.append(f"The grey value {self.padding:g} pads the scan outside its field of view, and is left out.")
        return tuple(notes)

    def apply(self, array: Volume | Sliceable) -> "Mask | da.Array":
        return self._over(array, ModelCore.mask_of, np.uint8)

    def threshold_map(self, array: Volume | Sliceable) -> "Floats | da.Array":
        return self._over(array, ModelCore.thresholds_of, np.float32)

    def save(self, path: PathLike) -> None:
        storage.write(Path(path), self.to_dict())

    def for_scan(self, scan: Sliceable) -> "ModelCore":
        """Return this model, less its corrections if `scan` is not the one that was clicked. `mask_of` cannot tell."""
        is_other = self.corrections and self.corrections.scan.compare(scan) == "other"
        return self.without_corrections if is_other else self

    def mapped(self, mapping: GreyMapping) -> "ModelCore":
        """Return the model that gives this one's mask once the scan's grey values have gone through `mapping`."""
        if self.custom:
            raise FaithError(
                f"The feature {next(iter(self.custom))!r} is your own, so it cannot be taken to other grey values."
            )
        old, earlier = self.space, self.grey_mapping or GreyMapping()
        space = replace(old, threshold=mapping(old.threshold), noise=mapping.gain * old.noise, floor=mapping(old.floor))
        weights, raising = (
            {name: old.in_levels(name, weight) / space.in_levels(name, 1) for name, weight in some.items()}
            for some in (self.weights, self.raising)
        )
        return replace(
            self,
            settings=replace(self.settings, threshold=space.threshold),
            space=space,
            weights=weights,
            raising=raising,
            limits=(mapping(self.limits[0]), mapping(self.limits[1])),
            effects={name: mapping.gain * effect for name, effect in self.effects.items()},
            padding=None if self.padding is None else mapping(self.padding),
            profile=self.profile and self.profile.mapped(mapping),
            grey_mapping=GreyMapping(mapping.gain * earlier.gain, mapping(earlier.offset)),
            predates_calibration=False,
        )

    def with_seeds_moved(self) -> "ModelCore":
        """Return the same rule, with each snapped seed at the voxel that it stands for."""
        return replace(self, include=self._meant, snapped=(), snapped_to=()) if self.snapped_to else self

    def global_mask(self, values: Voxels) -> Bools:
        return self._rule.global_mask(values)

    def mask_of(self, data: Sliceable, region: Region, *, origin: Sequence[int] = (0, 0, 0)) -> Mask:
        """Compute the mask of one region, on the calling thread. `origin` is where `data` starts in the scan."""
        return self._rule.mask(data, region, origin)

    def draft_of(self, data: Sliceable, region: Region, *, origin: Sequence[int] = (0, 0, 0)) -> Mask:
        """Approximate the mask of one region, from as little around it as the `draft_halo`."""
        return self._draft_rule.mask(data, region, origin)

    def thresholds_of(self, data: Sliceable, region: Region, *, origin: Sequence[int] = (0, 0, 0)) -> Floats:
        return self._rule.thresholds(data, region, origin)

    def margins_of(self, data: Sliceable, region: Region, *, origin: Sequence[int] = (0, 0, 0)) -> Margins:
        """Return by how much each voxel passes the model's tests, which says where its surface lies between voxels."""
        return self._rule.margins(data, region, origin)

    def holds(self, windows: Voxels, points: Points, shape: tuple[int, ...]) -> Bools:
        """Return the mask at some `points` of a scan of `shape`, given their windows. Not for a guided model."""
        return self._rule.holds(windows, points, shape)

    @cached_property
    def fingerprint(self) -> str:
        """A hash that two models share if and only if they hold the same rule."""
        confinement = self._rule.confinement
        parts: tuple[object, ...] = (
            asdict(self.space),
            {name: weight for name, weight in self.weights.items() if weight},
            self.limits,
            self.settings.method,
            confinement and (confinement.boxes, confinement.reach, confinement.centres.tolist()),
            {name: feature.digest for name, feature in self.custom.items()},
        )
        if self.drawing:  # an interrupted run knows its model by this, so that of an earlier model must not change
            parts += storage.encode_steps(self), [points.tolist() for points in self._clicked]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]

    def to_dict(self) -> Json:
        return storage.encode(self)

    @classmethod
    def from_dict(cls, stored: object) -> "ModelCore":
        return cls(**storage.decode(stored))

    def _over(self, array: Volume | Sliceable, method: _OfRegion, dtype: type) -> "Voxels | da.Array":
        volume = as_volume(array)
        if (before := calibration.values_for(self, volume.array)) is not None:
            array = volume = Volume(before)
        if not isinstance(array, Volume) and not is_dask(array):
            return _at_once(array, partial(method, self.for_scan(array)), dtype)
        model: object = self.without_corrections
        if self.corrections and self.corrections.scan.shape == volume.shape:
            from dask.delayed import delayed

            parts = [volume.data[box] for box in self.corrections.scan.boxes]
            model = delayed(self._if_same_scan)(*parts, dask_key_name=f"faith-{self.fingerprint}-{volume.data.name}")
        name = f"faith-{method.__name__}-{self.fingerprint}"
        return _lazily(volume.data, method, model, self.halo, dtype, name)

    def _if_same_scan(self, *parts: Voxels) -> "ModelCore":
        return self if self.corrections and self.corrections.scan.fits(*parts) else self.without_corrections

    @property
    def without_corrections(self) -> "ModelCore":
        """The same model as it applies to a scan that was not clicked."""
        return replace(self, corrections=None) if self.corrections else self

    @property
    def _meant(self) -> Points:
        if not self.snapped_to:
            return self.include
        moves = dict(zip(self.snapped, self.snapped_to, strict=True))
        voxels = dict.fromkeys(moves.get(seed, seed) for seed in as_tuples(self.include))
        return as_points(voxels)

    @property
    def _clicked(self) -> tuple[Points, Points]:
        """The voxels that are put in and left out, whatever they look like."""
        if self.corrections is None:
            return as_points(()), as_points(())
        # An unmet voxel that is a seed of both kinds is unmet as an include seed.
        include, unmet = set(as_tuples(self._meant)), set(self.unmet)
        put_in, left_out = include - unmet, set(as_tuples(self.exclude)) - (unmet - include)
        return as_points(sorted(put_in)), as_points(sorted(left_out))

    @cached_property
    def _rule(self) -> Rule:
        return self._new_rule(is_draft=False)

    @cached_property
    def _draft_rule(self) -> Rule:
        return self._new_rule(is_draft=True)

    def _new_rule(self, *, is_draft: bool) -> Rule:
        confinement = Confinement.of(self.settings, np.concatenate([self._meant, self.exclude]))
        linear = LinearRule(self.space, self.weights, self.custom, self.limits, confinement)
        if self.drawing is None:
            return Rule(linear, zero_border=self.settings.method == "paper")
        steps = GuidedSteps(self.raising, self.corrections, *self._clicked, self.padding)
        if isinstance(self.drawing, CrestDrawing):
            return CrestRule(linear, self.drawing, steps, is_draft=is_draft)
        return GuidedRule(linear, self.drawing, steps, is_draft=is_draft)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Rule)}


def _at_once(array: Sliceable, of_region: _OfRegion, dtype: type) -> Voxels:
    """Compute `of_region(array, region)` for the whole array, block by block on all cores."""
    result: Voxels = np.empty(array.shape, dtype)

    def fill(region: Region) -> None:
        result[region] = of_region(array, region)

    cpus = available_cpus()
    for_each(fill, list(split(whole(array.shape), even_blocks(array.shape, _BLOCK, cpus))), cpus)
    return result


def _lazily(array: "da.Array", of_region: _OfRegion, model: object, halo: Halo, dtype: type, name: str) -> "da.Array":
    """Map `of_region(model, data, region, origin=…)` over chunks. `model` may be delayed. Dask caches by `name`."""
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    if np.isnan(array.shape).any():
        raise FaithError("The Dask array's size is unknown. Call its compute_chunk_sizes() first.")
    # Dask takes a halo from the next chunk only, so chunks thinner than it are joined.
    chunks = tuple(
        ensure_minimum_chunksize(min(max(h, 1), sum(sizes)), sizes) for h, sizes in zip(halo, array.chunks, strict=True)
    )
    depth = {axis: h if len(sizes) > 1 else 0 for axis, (h, sizes) in enumerate(zip(halo, chunks, strict=True))}
    padded = overlap(array.rechunk(chunks), depth, boundary="none")
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def of_chunk(block: Voxels, model: object, block_id: Sequence[int] = ()) -> Voxels:
        region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, block_id, strict=True))
        grown = grow(region, halo, [edge[-1] for edge in edges])
        return of_region(model, block, within(region, grown), origin=corner(grown))

    meta: Voxels = np.empty((0, 0, 0), dtype)
    result = padded.map_blocks(of_chunk, model, chunks=chunks, dtype=dtype, meta=meta, name=f"{name}-{padded.name}")
    rechunked: da.Array = result.rechunk(array.chunks)
    return rechunked
