"""Seeds and a volume in, a model out."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_faith.inputs.boxes import BoxLike
from napari_faith.inputs.settings import Settings
from napari_faith.model import Model
from napari_faith.training.trainer import Trainer
from napari_faith.typing import Sliceable
from napari_faith.volume import Volume

__all__ = ["Trainer", "train"]


def train(
    volume: Volume | Sliceable,
    include: ArrayLike | None,
    exclude: ArrayLike | None = None,
    threshold: float | None = None,
    size: int | None = Settings.size,
    method: str = Settings.method,
    features: Sequence[str] | None = Settings.features,
    *,
    dark: bool = Settings.dark,
    generosity: float = Settings.generosity,
    snap: bool = Settings.snap,
    lam: float | None = Settings.lam,
    mu: float | None = Settings.mu,
    boxes: Sequence[BoxLike] = Settings.boxes,
    reach: float | None = Settings.reach,
) -> Model:
    """Learn how to move `threshold` so that the `include` seeds are in the mask and the `exclude` seeds are not.

    `volume` comes from `open_volume`, or is any 3-D array. Seeds are (n, 3) voxel indices in z, y, x.
    `threshold` is required, in the scan's own values. `size` is the window's width K, and `features` are names;
    both are chosen from the seeds by default. `method` is "guided" or "paper". `dark` segments what lies below
    the threshold. `generosity` runs from -1 to 1. `snap` moves seeds that just miss a thin structure onto it.
    `lam` and `mu` set the elastic net. `boxes` and `reach` confine the adaptation.

    The same input always gives the same model. Seeds that it does not honour are listed in `Model.unmet`.

    Lang and Sauer, "Feature-Adaptive Interactive Thresholding of Large 3D Volumes".
    """
    choices: dict[str, Any] = {"threshold": threshold, "features": features, "boxes": boxes}
    settings = Settings(
        size=size,
        method=method,
        dark=dark,
        generosity=generosity,
        snap=snap,
        lam=lam,
        mu=mu,
        reach=reach,
        **choices,
    )
    return Model(Trainer(volume).fit(include, exclude, settings))
