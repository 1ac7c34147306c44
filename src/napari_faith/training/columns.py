"""The guided fit's coordinates, which hold what is assumed before the first click.

The fit learns a score that is linear in a voxel's level and features, and positive in the foreground. The level's
weight is kept above zero, so dividing by it gives a threshold. The penalty acts on weights in these coordinates:
the larger a column is made, the more readily the fit uses it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from napari_faith.features.catalogue import BIAS, BOX, BUILT_IN, INNER

Vector = NDArray[np.float64]

_BIAS_COLUMN = 3.0
_LEAST_LEVEL_WEIGHT = 0.13
#: A column's spread is partly that among the seeds, and at least a share of their local contrast.
_SEED_SPREAD, _LEAST_SPREAD = 0.18, 0.3
#: A column is divided by this power of its own spread, and by the rest of its kind's.
_OWN_SCALE = 0.67
_TYPICAL_RATIO = 0.2
#: How much each kind of column is favoured.
_LEVEL, _BOX, _INNER, _RATIO = 0.57, 0.33, 1.65, 0.17
_THIN = ("sheet", "ridge", "tube", "planarity", "linearity")


class Columns:
    """Made from the rows of `seeds` and of `anchors`. `thin_is_wanted` lets thinness only count for a voxel."""

    def __init__(
        self,
        names: Sequence[str],
        seeds: NDArray[np.float32],
        anchors: NDArray[np.float32],
        *,
        contrast: float,
        thin_is_wanted: bool,
    ) -> None:
        names = ["", *names]  # the level
        kinds = [name.removeprefix(INNER) if name in BUILT_IN else "" for name in names]
        self._is_bias = np.equal(kinds, BIAS)
        in_box, inner = np.isin(kinds, list(BOX)), np.array([name.startswith(INNER) for name in names])
        ratio = np.array([name in BUILT_IN and not BUILT_IN[name].in_grey_values for name in names])
        grey = np.r_[True, np.not_equal(kinds[1:], "")] & ~ratio

        # Only a bias can undo a shift of the columns.
        self._centre = np.where(self._is_bias.any() & ~self._is_bias, seeds.mean(axis=0, dtype=float), 0)
        squares = ((np.concatenate([seeds, anchors]) - self._centre) ** 2).mean(axis=0)
        own = np.sqrt((1 - _SEED_SPREAD) * squares + _SEED_SPREAD * 4 * seeds.var(axis=0, dtype=float))
        # Where all anchors look like the seeds, what is left of their spread is noise.
        least = np.select([grey, ratio], [_LEAST_SPREAD * contrast + 1e-3, _LEAST_SPREAD * _TYPICAL_RATIO], 0)
        own = np.hypot(own, least)
        own[own == 0] = 1
        # A feature that hardly varies is mostly noise, so it is scaled partly like its kind.
        usual = np.select([grey, ratio], [np.sqrt((own[grey] ** 2).mean()), _TYPICAL_RATIO], own)
        favour = np.where(in_box, _BOX, 1) * np.where(inner, _INNER, 1) * np.where(ratio, _RATIO, 1)
        favour[0] = _LEVEL
        self._factor = np.where(self._is_bias, _BIAS_COLUMN, favour / (own**_OWN_SCALE * usual ** (1 - _OWN_SCALE)))

        self.lower = np.where(np.isin(kinds, _THIN) & thin_is_wanted, 0, -np.inf)
        self.lower[0] = _LEAST_LEVEL_WEIGHT
        #: Columns whose loss would each save the full run one kernel pass.
        self.box_passes = [group for group in (in_box & ~inner, in_box & inner) if group.any()]

    def of(self, rows: NDArray[np.float32]) -> NDArray[np.float32]:
        return (rows - self._centre.astype(np.float32)) * self._factor.astype(np.float32)

    def threshold(self, w: Vector) -> tuple[Vector, float]:
        """The features' weights in the local threshold, and the margin τ: the rise in level per unit of score."""
        plain = w * self._factor
        plain[self._is_bias] -= plain @ self._centre
        return -plain[1:] / plain[0] + 0.0, 1 / plain[0]
