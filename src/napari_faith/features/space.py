"""A feature space fixes what the features F(U) depend on, and they are evaluated in it, singly or summed."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from napari_faith.compiler import LANES
from napari_faith.features.catalogue import BIAS, BOX, BUILT_IN, INNER, SHAPE
from napari_faith.features.custom import CustomFeature
from napari_faith.features.kernels import (
    PER_WINDOW,
    SCRATCH_PLANES,
    SCRATCH_ROWS,
    Passes,
    smoothed_over,
    sum_at,
    sum_over,
    weigh,
)
from napari_faith.features.tiles import LevelRange, Places, Tile, Workspace, flat, stacks, whole_vectors
from napari_faith.features.window import Window, mirrored
from napari_faith.typing import Bools, Doubles, Floats, Points, Region, Shape, Triple, Voxels
from napari_faith.volume.arrays import with_nan
from napari_faith.volume.regions import widest

#: A saving of fewer voxels does not pay for compiling the other kernel.
_WORTH_COMPILING = 2**16
#: The features of both windows, in the order of the kernels.
COMPUTED = [prefix + name for prefix in ("", INNER) for name in PER_WINDOW]
_NO_FEATURES: Floats = np.empty((0, 0), np.float32)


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
        """Return a row of features for each voxel whose whole window is in one of the (n, z, y, x) `patches`.

        They come from the kernels of the full run.
        """
        workspace, parts = Workspace(), [np.empty((0, len(names)))]
        for stack, region, points in stacks(patches, self.halo):
            tile = self.staged(stack, region, self.halo, workspace)
            each = features_at(tile, tile.places(points), self, frozenset(names))
            parts.append(rows := np.ones((len(points), len(names))))
            for column, name in enumerate(names):
                if name in custom:
                    rows[:, column] = _custom_at(custom[name], self, tile, points)
                elif name != BIAS:
                    rows[:, column] = each[COMPUTED.index(name), : len(points)] * np.float64(self.unit(name))
        return np.concatenate(parts)

    def grey(self, values: Voxels) -> Doubles:
        return np.where(np.isnan(values), self.floor, values.astype(np.float64))


def global_mask(values: Voxels, threshold: float, *, dark: bool) -> Bools:
    """Tell which values the global threshold alone takes in."""
    if values.dtype.kind in "iu":
        # Against a whole number NumPy compares in the scan's own type, several times faster.
        threshold = int(np.floor(threshold) if dark else np.ceil(threshold))
    else:
        values = with_nan(values.astype(np.float32) if values.dtype.itemsize < 4 else values)
    return values <= threshold if dark else values >= threshold


def without_padding(grey: Voxels, padding: float | None) -> Voxels:
    """Return `grey` with NaN in place of the value that fills the space outside the scanner's field of view."""
    if padding is None or not (found := grey == padding).any():
        return grey
    return np.where(found, np.nan, grey.astype(np.float32 if np.can_cast(grey.dtype, np.float32) else np.float64))


def features_at(tile: Tile, places: Places, space: FeatureSpace, names: frozenset[str]) -> Floats:
    """Return a row of whole vectors for each of `COMPUTED`, right for the `names`. The next call overwrites them."""
    each = tile.workspace.array("features", (len(COMPUTED), whole_vectors(len(places))))
    _packed(tile, places, space, _passes(space, names), 0.0, each)
    return each


class WeightedSum:
    """The sum βᵀF(U) in the units of `FeatureSpace.level`, through only those passes in which a weight is not zero.

    It leaves out the context, and needs tiles with its `halo`.
    """

    def __init__(self, space: FeatureSpace, weights: Mapping[str, float], custom: Mapping[str, CustomFeature]) -> None:
        scaled = {name: space.in_levels(name, weight) for name, weight in weights.items() if weight}
        self._space = space
        self._bias = scaled.get(BIAS, 0.0)
        self._custom = [(feature, scaled[name]) for name, feature in custom.items() if name in scaled]
        self._only_smooths = scaled.keys() <= {"smooth", INNER + "smooth"}
        passes = _passes(space, frozenset(scaled))
        table = np.array([scaled.get(name, 0.0) for name in COMPUTED], np.float32).reshape(passes.weights.shape)
        self._passes = passes._replace(weights=table)
        self.halo = widest(_reach(space, passes), *[space.halo] * len(self._custom))

    def over(self, tile: Tile, band: LevelRange) -> Floats:
        """Return an array of the tile, with the sum wherever the level lies in `band`."""
        out = self._built_in_over(tile, band)
        if self._custom:
            points = np.argwhere((tile.levels >= band[0]) & (tile.levels < band[1]))
            out[tuple(points.T)] = self._with_custom(out[tuple(points.T)], tile, points)
        return out

    def at(self, tile: Tile, places: Places) -> Floats:
        """Return the sum at some places of a tile. Either way of computing it gives the same bits."""
        if not len(places):
            return np.empty(0, np.float32)
        if self.is_sparse(tile, len(places)):
            sums = _packed(tile, places, self._space, self._passes, self._bias, _NO_FEATURES)
        else:
            levels = flat(tile.levels)[places]
            sums = flat(self._built_in_over(tile, (levels.min(), np.nextafter(levels.max(), np.inf))))[places]
        return self._with_custom(sums, tile, tile.points(places)) if self._custom else sums

    def shares_features_with(self, space: FeatureSpace) -> bool:
        """Tell whether the features of another space's windows are all that this sum needs."""
        return not self._custom and _windows(space) == _windows(self._space)

    def of(self, each: Floats, count: int) -> Floats:
        """Return the sum at so many places, all of whose features `features_at` has given."""
        weigh(each, self._passes, sums := np.full(whole_vectors(count), self._bias, np.float32))
        return sums[:count]

    def is_sparse(self, tile: Tile, count: int) -> bool:
        """Tell whether packing the windows of so many voxels is quicker than filtering the whole tile."""
        window = [2 * h + 1 for h in self.halo]
        return count * (math.prod(window) + 100) / (3 * sum(window) + 20) < math.prod(tile.shape) + _WORTH_COMPILING

    def _built_in_over(self, tile: Tile, band: LevelRange) -> Floats:
        out, (_, height, row) = tile.array("sum"), tile.padded_shape
        flat(out).fill(self._bias)
        scratch = tile.workspace.array("scratch", ((SCRATCH_PLANES * height + SCRATCH_ROWS) * row,))
        if self._only_smooths:
            smoothed_over(tile.levels, self._passes, out, scratch, radii=_radii(self._space))
        else:
            sum_over(tile.levels, self._passes, band, out, scratch, radii=_radii(self._space))
        return out

    def _with_custom(self, sums: Floats, tile: Tile, points: Points) -> Floats:
        for feature, weight in self._custom:
            sums += weight * _custom_at(feature, self._space, tile, points)
        return sums


@lru_cache(32)
def _passes(space: FeatureSpace, names: Collection[str]) -> Passes[Voxels]:
    """Return the passes that `names` need, with no weights."""
    needs = [[any(prefix + name in names for name in table) for table in (SHAPE, BOX)] for prefix in ("", INNER)]
    taps = np.zeros((2, 3 * sum(space.halo) + 9), np.float32)
    for row, window in zip(taps, _windows(space), strict=True):
        row[: window.taps.size] = window.taps.ravel()
    return Passes(np.array(needs, np.int64), taps, np.zeros((2, len(PER_WINDOW)), np.float32))


def _windows(space: FeatureSpace) -> list[Window]:
    return [Window(size, space.aspect) for size in (space.size, space.inner_size)]


@lru_cache(32)
def _radii(space: FeatureSpace) -> tuple[Shape, ...]:
    return tuple(window.radius for window in _windows(space))


def _reach(space: FeatureSpace, passes: Passes[Voxels]) -> Shape:
    return next((radius for radius, needs in zip(_radii(space), passes.needs, strict=True) if needs.any()), (0, 0, 0))


def _packed(
    tile: Tile, places: Places, space: FeatureSpace, passes: Passes[Voxels], bias: float, each: Floats
) -> Floats:
    sums, radii = np.full(whole_vectors(len(places)), bias, np.float32), _radii(space)
    depth, height, width = (2 * r + 1 for r in radii[0])
    size = (((depth + SCRATCH_PLANES) * height + SCRATCH_ROWS) * width + LANES) * LANES
    scratch = tile.workspace.array("scratch", (size,))
    sum_at(tile.levels, places, passes, _reach(space, passes), sums, each, scratch, radii=radii)
    return sums[: len(places)]


def _custom_at(feature: CustomFeature, space: FeatureSpace, tile: Tile, points: Points) -> Doubles:
    spans = (np.arange(s.start - h, s.stop + h) for s, h in zip(tile.region, space.halo, strict=True))
    grey = space.grey(tile.scan[np.ix_(*map(mirrored, spans, tile.scan.shape))])
    return feature.at(grey, points, tuple(2 * h + 1 for h in space.halo))
