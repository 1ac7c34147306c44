"""Features depend on more than the window: on the scan's constants, and on the global threshold that they move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_faith.features.catalogue import BUILT_IN
from napari_faith.features.custom import CustomFeature
from napari_faith.features.evaluation import features_of
from napari_faith.features.tiles import Tile, Workspace
from napari_faith.features.window import Window
from napari_faith.typing import Bools, Doubles, Region, Shape, Triple, Voxels


@dataclass(frozen=True)
class FeatureSpace:
    """A space holds all that features depend on besides the window. It is fixed in training, so blocks have no seams.

    With `dark`, built-in features see the negative of the scan, in which a crack is a thin wall.
    `floor` is the background's grey value, and stands in for NaN.
    """

    threshold: float
    dark: bool = False
    size: int = 3
    inner_size: int = 3
    aspect: Triple = (1.0, 1.0, 1.0)
    noise: float = 1.0
    floor: float = 0.0

    @property
    def sign(self) -> int:
        return -1 if self.dark else 1

    @property
    def halo(self) -> tuple[int, int, int]:
        return Window(self.size, self.aspect).radius

    def level(self, grey: Any) -> Any:
        """Return how far `grey` lies on the foreground's side of the threshold, in units of the noise."""
        return (grey - np.float64(self.threshold)) * (self.sign / self.noise)

    def unit(self, name: str) -> float:
        """Return the factor that turns the kernels' value of a feature into its true value."""
        return self.noise if name in BUILT_IN and BUILT_IN[name].in_grey_values else 1.0

    def in_levels(self, name: str, weight: float) -> float:
        """Return the levels by which a feature of this weight moves the threshold, per unit of the kernels' value."""
        return weight * self.unit(name) * self.sign / self.noise

    def staged(self, scan: Voxels, region: Region, halo: Shape, workspace: Workspace) -> Tile:
        tile = Tile(scan, region, halo, workspace)
        tile.stage(threshold=self.threshold, scale=self.sign / self.noise, floor=self.floor)
        return tile

    def features(self, patches: Voxels, names: Sequence[str], custom: Mapping[str, CustomFeature]) -> Doubles:
        """The features, a row each, of every voxel that has its whole window in one of `patches`, (n, z, y, x)."""
        return features_of(patches, self, names, custom)

    def grey(self, values: Voxels) -> Doubles:
        return np.where(np.isnan(values), self.floor, values.astype(np.float64))


def global_mask(values: Voxels, threshold: float, *, dark: bool) -> Bools:
    """Tell which values the global threshold alone takes in."""
    if values.dtype.kind in "iu":
        # Against a whole number NumPy compares in the scan's own type, several times faster.
        threshold = int(np.floor(threshold) if dark else np.ceil(threshold))
    elif values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    return values <= threshold if dark else values >= threshold


def without_padding(grey: Voxels, padding: float | None) -> Voxels:
    """Return `grey` with NaN in place of the value that fills the space outside the scanner's field of view."""
    if padding is None or not (found := grey == padding).any():
        return grey
    return np.where(found, np.nan, grey.astype(np.float32 if np.can_cast(grey.dtype, np.float32) else np.float64))
