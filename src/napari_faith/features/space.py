"""F(U): the features of given windows, and their weighted sum over a tile of a scan."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.catalogue import BIAS, BOX, BUILT_IN, INNER, SHAPE
from napari_faith.features.custom import CustomFeature
from napari_faith.features.kernels import LevelRange, box_pass, shape_pass
from napari_faith.features.tiles import Workspace, stage
from napari_faith.features.window import Taps, Window, mirrored
from napari_faith.typing import Bools, Doubles, Floats, Points, Region, Shape, Triple, Voxels
from napari_faith.volume.regions import extent, widest

EVERY_VOXEL: LevelRange = (np.float32(-np.inf), np.float32(np.inf))

_PATCHES_AT_ONCE = 256


@dataclass(frozen=True)
class FeatureSpace:
    """All that features depend on besides the window. It is fixed in training, so blocks have no seams.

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
        """How far `grey` lies on the foreground's side of the threshold, in units of the noise."""
        return (grey - np.float64(self.threshold)) * (self.sign / self.noise)

    def unit(self, name: str) -> float:
        """What the kernels' value of a feature must be multiplied by."""
        return self.noise if name in BUILT_IN and BUILT_IN[name].in_grey_values else 1.0

    def in_levels(self, name: str, weight: float) -> float:
        """The levels by which a feature of this weight moves the threshold, for each unit of the kernels' value."""
        return weight * self.unit(name) * self.sign / self.noise

    def stage(self, data: Voxels, region: Region, halo: tuple[int, ...], workspace: Workspace) -> Floats:
        tile = workspace.tile(extent(region), halo)
        stage(data, region, halo, tile, threshold=self.threshold, scale=self.sign / self.noise, floor=self.floor)
        return tile

    def passes(self, names: Sequence[str]) -> Iterator[tuple[list[str], Taps, Callable[..., None]]]:
        """For each kernel pass that some of `names` need: all that it computes, its taps, and the kernel."""
        for prefix, size in (("", self.size), (INNER, self.inner_size)):
            window = Window(size, self.aspect)
            for table, run in ((SHAPE, shape_pass), (BOX, box_pass)):
                computed = [prefix + name for name in table]
                if not set(computed).isdisjoint(names):
                    yield computed, window.taps, run

    def features(self, patches: Voxels, names: Sequence[str], custom: Mapping[str, CustomFeature]) -> Doubles:
        """The features, a row each, of every voxel that has its whole window in one of `patches`, (n, z, y, x).

        The patches are laid side by side and sent through the kernels of the full run.
        """
        passes, workspace, halo = list(self.passes(names)), Workspace(), self.halo
        window = tuple(2 * h + 1 for h in halo)
        core = tuple(n - 2 * h for n, h in zip(patches.shape[1:], halo, strict=True))
        result = np.ones((len(patches), *core, len(names)))
        for strip, centres, (z, y, x), rows in in_strips(patches, halo, result):
            tile = self.stage(strip, centres, halo, workspace)
            for computed, taps, run in passes:
                out = workspace.out(len(computed), extent(centres))
                run(tile, halo, taps, np.empty(0, np.float32), EVERY_VOXEL, out, workspace.scratch(tile))
                for name, values in zip(computed, out[:, z, y, x], strict=True):
                    if name in names:
                        rows[..., names.index(name)] = values * np.float64(self.unit(name))
            for name in custom.keys() & names:
                values = custom[name].at(self.grey(strip), np.stack([z, y, x], -1).reshape(-1, 3), window)
                rows[..., names.index(name)] = values.reshape(x.shape)
        return result.reshape(-1, len(names))

    def grey(self, values: Voxels) -> Doubles:
        return np.where(np.isnan(values), self.floor, values.astype(np.float64))


def global_mask(values: Voxels, threshold: float, *, dark: bool) -> Bools:
    """What the global threshold alone takes in."""
    if values.dtype.kind in "iu":
        # Against a whole number NumPy compares in the scan's own type, several times faster.
        threshold = int(np.floor(threshold) if dark else np.ceil(threshold))
    elif values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    return values <= threshold if dark else values >= threshold


def without_padding(grey: Voxels, padding: float | None) -> Voxels:
    """`grey` with NaN in place of the value that fills the space outside the scanner's field of view."""
    if padding is None or not (found := grey == padding).any():
        return grey
    return np.where(found, np.nan, grey.astype(np.float32 if np.can_cast(grey.dtype, np.float32) else np.float64))


def side_by_side(patches: Voxels, halo: tuple[int, ...]) -> tuple[Voxels, Region]:
    """(n, z, y, x) patches joined along x, and the region of that strip in which windows fit."""
    strip = patches.transpose(1, 2, 0, 3).reshape(*patches.shape[1:3], -1)
    return strip, tuple(slice(h, n - h) for h, n in zip(halo, strip.shape, strict=True))


def in_strips(
    patches: Voxels, halo: Shape, rows: NDArray[np.floating]
) -> Iterator[tuple[Voxels, Region, Points, NDArray[np.floating]]]:
    """Some of the `patches` at a time: those `side_by_side`, where in a kernel's output each of their voxels lies, and
    their part of `rows`, which is (n, z, y, x, column).
    """
    for start in range(0, len(patches), _PATCHES_AT_ONCE):
        part = rows[start : start + _PATCHES_AT_ONCE]
        places = np.indices(part.shape[:4])
        places[3] += places[0] * patches.shape[3]
        yield *side_by_side(patches[start : start + len(part)], halo), places[1:], part


class WeightedSum:
    """βᵀF(U) in the units of `FeatureSpace.level`, through only those passes in which a weight is not zero.

    Its tiles have the `halo` that those passes need, and at least `least_halo`.
    """

    def __init__(
        self,
        space: FeatureSpace,
        weights: Mapping[str, float],
        custom: Mapping[str, CustomFeature],
        least_halo: tuple[int, int, int] = (0, 0, 0),
    ) -> None:
        scaled = {name: space.in_levels(name, weight) for name, weight in weights.items() if weight}
        self._space = space
        self._bias = scaled.get(BIAS, 0.0)
        self._custom = [(feature, scaled[name]) for name, feature in custom.items() if name in scaled]
        self._passes = [
            (np.array([scaled.get(name, 0.0) for name in computed], np.float32), taps, run)
            for computed, taps, run in space.passes(list(scaled))
        ]
        radii = [(len(z) - 1, len(y) - 1, len(x) - 1) for _, (z, y, x), _ in self._passes]
        self.halo = widest(least_halo, *radii, *[space.halo] * len(self._custom))

    def over(self, data: Voxels, region: Region, band: LevelRange, workspace: Workspace) -> tuple[Floats, Floats]:
        """The staged tile, and the sum at each voxel of `region` whose level lies in `band`. Rows are padded."""
        tile = self._space.stage(data, region, self.halo, workspace)
        out = workspace.out(1, extent(region))
        out.fill(self._bias)
        for weights, taps, run in self._passes:
            run(tile, self.halo, taps, weights, band, out, workspace.scratch(tile))
        if self._custom:
            self._add_custom(data, region, band, tile, out[0])
        return tile, out[0]

    def _add_custom(self, data: Voxels, region: Region, band: LevelRange, tile: Floats, out: Floats) -> None:
        levels = tile[tuple(slice(h, h + n) for h, n in zip(self.halo, extent(region), strict=True))]
        corners = np.argwhere((levels > band[0]) & (levels < band[1]))
        radius = self._space.halo
        spans = (np.arange(s.start - h, s.stop + h) for s, h in zip(region, radius, strict=True))
        grey = self._space.grey(data[np.ix_(*map(mirrored, spans, data.shape))])
        for feature, weight in self._custom:
            out[tuple(corners.T)] += weight * feature.at(grey, corners, tuple(2 * h + 1 for h in radius))
