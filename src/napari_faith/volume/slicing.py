"""NumPy's basic indexing, for arrays that can only read ascending ranges."""

from collections.abc import Sequence
from numbers import Integral

from napari_faith.typing import Index, Region


def select(key: object, shape: Sequence[int]) -> tuple[tuple[range, ...], tuple[int | slice | None, ...]]:
    """Split `key` into an ascending range for each axis, and the index that turns those voxels into `array[key]`."""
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
    finish: list[int | slice | None] = []
    for part in parts:
        if part is None:
            finish.append(None)
            continue
        length = shape[len(ranges)]
        if isinstance(part, slice):
            wanted = range(length)[part]
            ranges.append(wanted if wanted.step > 0 else wanted[::-1])
            finish.append(slice(None) if wanted.step > 0 else slice(None, None, -1))
        elif isinstance(part, Integral) and -length <= int(part) < length:
            index = int(part) % length
            ranges.append(range(index, index + 1))
            finish.append(0)
        else:
            raise IndexError(f"Index {part} is outside axis {len(ranges)}, whose length is {length}.")
    return tuple(ranges), tuple(finish)


def box_of_index(key: object, shape: Sequence[int]) -> tuple[Region, Index]:
    """Return the least box that holds `array[key]`, and the index that turns that box into it."""
    ranges, finish = select(key, shape)
    steps = (indices.step for indices in ranges)
    rest: list[int | slice | None] = []
    for part in finish:
        step = 1 if part is None else next(steps)
        rest.append(slice(None, None, step * (part.step or 1)) if isinstance(part, slice) else part)
    return tuple(slice(r[0], r[-1] + 1) if r else slice(0, 0) for r in ranges), tuple(rest)


def as_slice(indices: range, origin: int = 0) -> slice:
    """Return the slice that takes ascending `indices` from an array that starts at `origin`."""
    if not indices:
        return slice(0, 0)
    return slice(indices[0] - origin, indices[-1] + 1 - origin, indices.step)
