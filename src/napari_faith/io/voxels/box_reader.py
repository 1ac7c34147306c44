"""The arrays that `open_volume` returns: descriptions of files, from which any box can be read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_faith.io.checks import check_dtype, check_shape, reading
from napari_faith.io.metadata.axes import AxisRoles, in_zyx
from napari_faith.system.memory import reused
from napari_faith.typing import Doubles, DType, Voxels
from napari_faith.volume.slicing import as_slice, select


class BoxReader(ABC):
    """A read-only z, y, x array in native byte order. It holds no open file, so threads can share it."""

    ndim = 3
    #: The shape that must be decoded whole, or None where any box is cheap.
    chunks: tuple[int, ...] | None = None
    #: Set by `open_volume`: equal for equal files and options.
    token: str | None = None

    def __init__(self, path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.path = path
        self.shape = check_shape(path, shape)
        self.dtype: DType = np.dtype(check_dtype(path, dtype).name)

    @abstractmethod
    def read_box(self, z: range, y: range, x: range) -> Voxels:
        """Read the voxels in three ascending ranges, none of them empty, into a new array."""

    def empty_box(self, *ranges: range) -> Voxels:
        return reused("box", [len(indices) for indices in ranges], self.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: object) -> Voxels:
        ranges, finish = select(key, self.shape)
        if not all(ranges):
            return self.empty_box(*ranges)[finish]
        with reading(self.path):
            return self.read_box(*ranges)[finish]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Voxels:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape} {self.dtype} of {self.path}>"


class LibraryArray(BoxReader):
    """Three axes of an array that its own library can slice. `fetch` takes an index of all stored axes."""

    def __init__(
        self,
        path: Path,
        fetch: Callable[[tuple[int | slice, ...]], ArrayLike],
        roles: AxisRoles,
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int] | None,
    ) -> None:
        super().__init__(path, in_zyx(roles, shape), dtype)
        self.fetch, self.roles = fetch, roles
        if chunks is not None:
            self.chunks = tuple(map(min, in_zyx(roles, chunks), self.shape))

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        ranges = {"z": z, "y": y, "x": x}
        box = self.fetch(tuple(as_slice(ranges[r]) if isinstance(r, str) else r for r in self.roles))
        kept = [role for role in self.roles if isinstance(role, str)]
        box = np.transpose(box, [kept.index(name) for name in "zyx" if name in kept])
        return np.ascontiguousarray(box, self.dtype).reshape(len(z), len(y), len(x))


class Rescaled(BoxReader):
    """An array of `stored * slope + intercept`, with a slope and an intercept for each slice."""

    def __init__(self, stored: BoxReader, slopes: ArrayLike, intercepts: ArrayLike, dtype: DTypeLike) -> None:
        super().__init__(stored.path, stored.shape, dtype)
        self.stored, self.chunks = stored, stored.chunks
        self.slopes = np.broadcast_to(np.asarray(slopes, np.float64), self.shape[:1])
        self.intercepts = np.broadcast_to(np.asarray(intercepts, np.float64), self.shape[:1])

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        box = self.stored.read_box(z, y, x).astype(self.dtype, copy=False)
        # Integers may wrap on the way, but the type was chosen to hold the result.
        box *= self.slopes[as_slice(z), None, None].astype(self.dtype)
        box += self.intercepts[as_slice(z), None, None].astype(self.dtype)
        return box


class WholeLabels(BoxReader):
    """A rescaled mask, in which a value is a whole number if no stored one comes nearer to that.

    nibabel spreads floats over an integer type, so the label 1 comes back as 1.00002, and 0 may not be 0.
    """

    def __init__(self, rescaled: Rescaled) -> None:
        super().__init__(rescaled.path, rescaled.shape, rescaled.dtype)
        self.rescaled, self.chunks, self.token = rescaled, rescaled.chunks, f"{rescaled.token}-whole"
        steps = np.abs(rescaled.slopes).max() * (rescaled.stored.dtype.kind != "f")
        self.reach = 0.51 * steps * (steps < 1) + 4 * np.finfo(np.float32).eps * np.abs(rescaled.intercepts).max()

    def read_box(self, z: range, y: range, x: range) -> Voxels:
        box = self.rescaled.read_box(z, y, x)
        nearest = np.rint(box)
        with np.errstate(invalid="ignore"):
            np.copyto(box, nearest, where=np.abs(box - nearest) <= self.reach + 2**-21 * np.abs(nearest))
        return box


class Curve(Hashable, Protocol):
    def __call__(self, stored: Doubles) -> Doubles: ...


class Calibrated(BoxReader):
    """Values of 8 or 16 bits mapped by a curve for each slice, such as Fiji's calibration or DICOM's Modality LUT.

    The first release read the values `before` instead, and its models expect those.
    """

    def __init__(self, stored: BoxReader, curves: Sequence[Curve], before: BoxReader | None = None) -> None:
        dtype = np.result_type(*{_table(curve, stored.dtype).dtype for curve in set(curves)})
        super().__init__(stored.path, stored.shape, dtype)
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
        is_only_change = self.before is self.stored and len(set(self.curves)) == 1
        return (gain, float(table[0])) if is_straight and is_only_change else None


@lru_cache(16)
def _table(curve: Curve, stored: DType) -> Voxels:
    """Tabulate a curve for each bit pattern, in the smallest type that holds all its values."""
    with np.errstate(all="ignore"):
        values = curve(np.arange(2 ** (8 * stored.itemsize), dtype=f"u{stored.itemsize}").view(stored).astype(float))
        for whole in (np.int16, np.uint16, np.int32):
            if np.array_equal(values.astype(whole), values):
                return values.astype(whole)
        return values.astype(np.float32)
