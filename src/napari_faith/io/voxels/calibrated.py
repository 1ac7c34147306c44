"""Stored values of 8 or 16 bits that stand for others, as by Fiji's calibration or DICOM's Modality LUT."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.typing import Doubles, DType, Voxels


class Curve(Hashable, Protocol):
    def __call__(self, stored: Doubles) -> Doubles: ...


class Calibrated(BoxReader):
    """Values of 8 or 16 bits mapped by a curve for each slice, such as Fiji's calibration or DICOM's Modality LUT.

    The first release read the values `before` instead, and its models expect those.
    """

    def __init__(self, stored: BoxReader, curves: Sequence[Curve], before: BoxReader | None = None) -> None:
        super().__init__(
            stored.path, stored.shape, np.result_type(*{_table(c, stored.dtype).dtype for c in set(curves)})
        )
        self.stored, self.chunks, self.curves, self.before = stored, stored.chunks, tuple(curves), before or stored

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        box = self.empty_box(z, y, x)
        for index, stored, out in zip(z, self.stored.read_box(z, y, x), box, strict=True):
            out[...] = _table(self.curves[index], stored.dtype)[stored.view(f"u{stored.itemsize}")]
        return box

    def since_before(self, value: float) -> float:
        """Return the calibrated value of a stored one, in the middle slice."""
        return float(self.curves[len(self.curves) // 2](np.array([value]))[0])

    @property
    def line(self) -> tuple[float, float] | None:
        """The gain and the offset that map `before` to these values, or None if no such line does."""
        table = self.curves[0](np.arange(2.0 ** (8 * self.stored.dtype.itemsize - 1)))
        gain = float(table[-1] - table[0]) / (len(table) - 1)
        is_straight = gain > 0 and np.allclose(np.diff(table), gain, rtol=1e-6, atol=0)
        return (
            (gain, float(table[0]))
            if is_straight and self.before is self.stored and len(set(self.curves)) == 1
            else None
        )


@lru_cache(16)
def _table(curve: Curve, stored: DType) -> Voxels:
    """Tabulate a curve for each bit pattern, in the smallest type that holds all its values."""
    with np.errstate(all="ignore"):
        values = curve(np.arange(2 ** (8 * stored.itemsize), dtype=f"u{stored.itemsize}").view(stored).astype(float))
        for whole in (np.int16, np.uint16, np.int32):
            if np.array_equal(values.astype(whole), values):
                return values.astype(whole)
        return values.astype(np.float32)
