"""Padding: the one grey value with which a reconstruction fills the space outside its field of view."""

from typing import NamedTuple

import numpy as np

from napari_faith.errors import warn
from napari_faith.features.space import global_mask
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Voxels


class Padding(NamedTuple):
    """Padding is the one grey value with which a reconstruction fills the space outside its field of view.

    It is `only_outside` unless the value also occurs inside the specimen, as where pores are clipped to 0.
    """

    value: float
    only_outside: bool
    in_every_corner: bool

    def is_foreground(self, threshold: float, dark: bool) -> bool:
        return bool(global_mask(np.array(self.value), threshold, dark=dark))

    def warn_if_it_stays(self, threshold: float, dark: bool) -> None:
        if self.is_foreground(threshold, dark) and not self.only_outside:
            warn(
                f"The corners of the scan are padded with {self.value:g}. That value also occurs inside it, so the "
                "padding stays in the mask. Segment a region inside the field of view to leave it out."
            )

    def at(self, threshold: float) -> "Padding | None":
        """Return this padding, or None for a bright value in only some corners, which may be a saturated holder."""
        return self if self.value <= threshold or self.in_every_corner else None


def find_padding(sample: ScanSample) -> Padding | None:
    """Find a value that fills at least half of the scan's corners, while the rest is noisy."""
    flat = [float(corner.flat[0]) for corner in sample.corners if corner.size > 1 and corner.min() == corner.max()]
    value = max(flat, key=flat.count, default=np.nan)
    if not np.isfinite(value) or flat.count(value) < 4:
        return None
    others = repeats = 0
    only_outside = True
    for block in sample.spread:
        real = block.grey != value
        others += int(np.count_nonzero(real))
        repeats += int(np.count_nonzero(real[..., 1:] & (block.grey[..., 1:] == block.grey[..., :-1])))
        only_outside = only_outside and _is_convex(real)
    return Padding(value, only_outside, flat.count(value) == 8) if 2 * repeats < others else None


def _is_convex(real: Voxels) -> bool:
    """Tell whether no line along an axis leaves the field of view and enters it again."""
    lines = (np.moveaxis(real, axis, 0) for axis in range(3))
    return all(((line[1:] > line[:-1]).sum(axis=0) + line[0]).max() <= 1 for line in lines)
