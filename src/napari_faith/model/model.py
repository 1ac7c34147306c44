"""`Model` is the public face of a model. What the rest of the package needs of one is in `core.py`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, overload

from napari_faith.model.core import ModelCore
from napari_faith.typing import Floats, Json, Mask, PathLike, Points, Sliceable, Voxels
from napari_faith.volume import Volume

if TYPE_CHECKING:
    import dask.array as da

#: A Model showed these of its core when it was first released. They are not listed, but still answer.
_ONCE_SHOWN = frozenset(
    {
        "custom",
        "effects",
        "fingerprint",
        "global_mask",
        "halo",
        "holds",
        "limits",
        "mask_of",
        "settings",
        "space",
        "thresholds_of",
    }
)


class Model:
    """A model finds each voxel whose grey value reaches `threshold` plus the weighted features of its window.

    Of thin structure, a guided model keeps what a network draws. Models come from `train` and `load_model`.
    """

    def __init__(self, core: ModelCore) -> None:
        self._core = core

    @classmethod
    def plain(cls, threshold: float, *, dark: bool = False) -> "Model":
        """Return a model that applies the global threshold alone."""
        return cls(ModelCore.plain(threshold, dark=dark))

    @classmethod
    def from_dict(cls, stored: object) -> "Model":
        """Make a model from what `to_dict` gave, or from the `model` in a mask's record."""
        if isinstance(stored, dict) and "command" in stored:  # the widget's work on one material holds its model
            stored = stored.get("model")
        return cls(ModelCore.from_dict(stored))

    @property
    def threshold(self) -> float:
        """The global threshold, θ_g."""
        return self._core.threshold

    @property
    def size(self) -> int:
        """The window's width in voxels, K."""
        return self._core.size

    @property
    def weights(self) -> Mapping[str, float]:
        """The weights β, by feature name."""
        return self._core.weights

    @property
    def lam(self) -> float | None:
        """The λ that gave the weights, also where training chose it. None if that is not known."""
        return self._core.penalty[0] if self._core.penalty else None

    @property
    def mu(self) -> float | None:
        """The μ that gave the weights, or None if that is not known."""
        return self._core.penalty[1] if self._core.penalty else None

    @property
    def include(self) -> Points:
        """The (n, 3) seeds that belong in the mask."""
        return self._core.include

    @property
    def exclude(self) -> Points:
        """The (n, 3) seeds that do not belong in the mask."""
        return self._core.exclude

    @property
    def unmet(self) -> tuple[tuple[int, ...], ...]:
        """The seeds that the model does not honour."""
        return self._core.unmet

    @property
    def snapped(self) -> tuple[tuple[int, ...], ...]:
        """The include seeds that just missed a thin structure, and are honoured at the voxels `snapped_to`."""
        return self._core.snapped

    @property
    def snapped_to(self) -> tuple[tuple[int, ...], ...]:
        """The voxels at which the `snapped` seeds are honoured, in their order. Empty for format version 1."""
        return self._core.snapped_to

    @property
    def idle(self) -> tuple[tuple[int, ...], ...]:
        """The include seeds that lie in the background. Each sets its own voxel, and teaches nothing."""
        return self._core.idle

    @overload
    def apply(self, array: Voxels) -> Mask: ...
    @overload
    def apply(self, array: Volume | Sliceable) -> "Mask | da.Array": ...
    def apply(self, array: Volume | Sliceable) -> "Mask | da.Array":
        """Return the uint8 mask of a 3-D array: lazy for Dask or a Volume, and else NumPy, computed on all cores."""
        return self._core.apply(array)

    @overload
    def threshold_map(self, array: Voxels) -> Floats: ...
    @overload
    def threshold_map(self, array: Volume | Sliceable) -> "Floats | da.Array": ...
    def threshold_map(self, array: Volume | Sliceable) -> "Floats | da.Array":
        """Return the float32 local threshold of each voxel of a 3-D array, lazy or not as for `apply`."""
        return self._core.threshold_map(array)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON. A file that is already there is replaced only by a whole one."""
        self._core.save(path)

    def to_dict(self) -> Json:
        """Return the model as the dictionary that `save` writes."""
        return self._core.to_dict()

    def __repr__(self) -> str:
        seeds = len(self.include) + len(self.exclude)
        return f"<Model: threshold {self.threshold:g}, K = {self.size}, {seeds} seeds, {len(self.unmet)} unmet>"

    if not TYPE_CHECKING:  # which would then let any name pass

        def __getattr__(self, name: str) -> object:
            if name in _ONCE_SHOWN:
                return getattr(self._core, name)
            raise AttributeError(f"'Model' object has no attribute {name!r}")


def core_of(model: Model) -> ModelCore:
    return model._core
