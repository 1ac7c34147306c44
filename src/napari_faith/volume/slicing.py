"""NumPy's basic indexing, for arrays that can only read ascending ranges."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any


def select(key: Any, shape: Sequence[int]) -> tuple[tuple[range, ...], tuple[Any, ...]]:
    """An ascending range for each axis, and the index that turns those voxels into `array[key]`."""
    parts = list(key) if isinstance(key, tuple) else [key]
    for part in parts:
        if isinstance(part, bool) or not (part is None or part is ... or isinstance(part, slice | Integral)):
            raise TypeError(f"A scan on disk is indexed by integers and slices, not {type(part).__name__}.")
    spare = len(shape) - sum(part is not None and part is not ... for part in parts)
    if spare < 0 or parts.count(...) > 1:
        raise IndexError(f"Too many indices for an array with {len(shape)} axes.")
    at = parts.index(...) if ... in parts else len(parts)
    parts[at : at + 1] = [slice(None)] * spare

    ranges: list[range] = []
    finish: list[Any] = []
    for part in parts:
        if part is None:
            finish.append(None)
            continue
        length = shape[len(ranges)]
        if isinstance(part, slice):
            wanted = range(length)[part]
            ranges.append(wanted if wanted.step > 0 else wanted[::-1])
            finish.append(slice(None) if wanted.step > 0 else slice(None, None, -1))
        elif -length <= part < length:
            index = int(part) % length
            ranges.append(range(index, index + 1))
            finish.append(0)
        else:
            raise IndexError(f"Index {part} is outside axis {len(ranges)}, whose length is {length}.")
    return tuple(ranges), tuple(finish)


def as_slice(indices: range, origin: int = 0) -> slice:
    """The slice that takes ascending `indices` from an array that starts at `origin`."""
    if not indices:
        return slice(0, 0)
    return slice(indices[0] - origin, indices[-1] + 1 - origin, indices.step)
