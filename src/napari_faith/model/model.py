"""The model: θ(U) = θ_g + βᵀF(U), with all that is needed to apply it and to go on editing it."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError
from napari_faith.features import CustomFeature, custom_among
from napari_faith.features.space import Space
from napari_faith.model import blockwise, storage
from napari_faith.model.confinement import Confinement
from napari_faith.model.rule import Rule
from napari_faith.regions import Region, Sliceable
from napari_faith.settings import Settings

Seeds = NDArray[np.int64]


def _no_seeds() -> Seeds:
    return np.empty((0, 3), np.int64)


@dataclass(frozen=True, eq=False)
class Model:
    """A voxel is foreground if its grey value reaches `threshold` plus the weighted features of its window.

    Models come from `train` and `load_model`. The public attributes are `threshold`, `size`, `weights` (by
    feature name), the seeds `include` and `exclude`, and `unmet`: the seeds that the model does not honour.
    """

    settings: Settings
    space: Space = field(repr=False)
    weights: Mapping[str, float] = field(default_factory=dict)
    #: The local threshold is clipped to these grey values.
    limits: tuple[float, float] = field(default=(-math.inf, math.inf), repr=False)
    include: Seeds = field(default_factory=_no_seeds, repr=False)
    exclude: Seeds = field(default_factory=_no_seeds, repr=False)
    unmet: tuple[tuple[int, ...], ...] = ()
    #: Include seeds that just missed a thin structure, and are honoured at the voxel next to them.
    snapped: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    #: The grey values by which each feature moves the threshold, averaged over the seeds.
    effects: Mapping[str, float] = field(default_factory=dict, repr=False)
    custom: Mapping[str, CustomFeature] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "custom", custom_among(name for name, w in self.weights.items() if w))

    @classmethod
    def plain(cls, threshold: float, *, dark: bool = False) -> "Model":
        """The global threshold alone."""
        settings = Settings(threshold, dark=dark)
        return cls(settings, Space(settings.threshold, settings.dark))

    @property
    def threshold(self) -> float:
        return self.settings.threshold

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def halo(self) -> tuple[int, int, int]:
        return self._rule.halo

    def apply(self, array: Any) -> Any:
        """The uint8 mask of a 3-D array: NumPy for NumPy, computed on all cores, and lazy Dask for Dask."""
        return blockwise.over(array, self.mask_of, self.halo, np.uint8, f"faith-mask-{self.fingerprint}")

    def threshold_map(self, array: Any) -> Any:
        """The float32 local threshold of each voxel of a 3-D array: NumPy for NumPy, lazy Dask for Dask."""
        name = f"faith-threshold-{self.fingerprint}"
        return blockwise.over(array, self.thresholds_of, self.halo, np.float32, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. A file that is already there is replaced only by a whole one."""
        storage.write(Path(path), self.to_dict())

    def global_mask(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        return self._rule.global_mask(values)

    def mask_of(self, data: Sliceable, region: Region, *, origin: Any = (0, 0, 0)) -> NDArray[np.uint8]:
        """The mask of one region, on the calling thread. `origin` is where `data` starts in the scan."""
        return self._rule.mask(data, region, origin)

    def thresholds_of(self, data: Sliceable, region: Region, *, origin: Any = (0, 0, 0)) -> NDArray[np.float32]:
        return self._rule.thresholds(data, region, origin)

    def holds(self, windows: NDArray[Any], points: Seeds, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        """The mask at some `points` of a scan of `shape`, given their windows."""
        return self._rule.holds(windows, points, shape)

    @cached_property
    def fingerprint(self) -> str:
        """The same for two models if and only if they hold the same rule."""
        confinement = self._rule.confinement
        parts = (
            asdict(self.space),
            {name: weight for name, weight in self.weights.items() if weight},
            self.limits,
            self.settings.method,
            confinement and (confinement.boxes, confinement.reach, confinement.centres.tolist()),
            {name: feature.digest for name, feature in self.custom.items()},
        )
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]

    def to_dict(self) -> dict[str, Any]:
        return storage.encode(vars(self))

    @classmethod
    def from_dict(cls, stored: Any) -> "Model":
        return cls(**storage.decode(stored))

    @cached_property
    def _rule(self) -> Rule:
        confinement = Confinement.of(self.settings, np.concatenate([self.include, self.exclude]))
        zero_border = self.settings.method == "paper"
        return Rule(self.space, self.weights, self.custom, self.limits, confinement, zero_border=zero_border)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_rule"}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. Custom features that it needs must be registered first."""
    stored = storage.read(Path(path))
    try:
        return Model.from_dict(stored)
    except FaithError as error:
        raise FaithError(f"Cannot use the model {path}: {error}") from None
