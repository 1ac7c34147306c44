"""A box of voxels as users write it, be it where the threshold adapts or the region of a run."""

from collections.abc import Iterable, Sequence
from typing import SupportsInt

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.limits import MAX_AXIS_LENGTH

SYNTAX = "z0:z1,y0:y1,x0:x1"
#: ((z0, z1), (y0, y1), (x0, x1)), each stop excluded.
Box = tuple[tuple[int, int], ...]
#: A Box, or three slices, or text in the `SYNTAX`. An end that is None or left out is the scan's.
BoxLike = str | Sequence[slice | Sequence[float | None]]


def parse_box(given: object, *, cut_fractions: bool = False) -> Box:
    """Parse a box. A stop that is left out becomes the longest that an axis can be, so that the box suits any scan."""

    def end(value: object, default: int) -> int:
        if value is None or (isinstance(value, str) and not value.strip()):
            return default
        if isinstance(value, str) or (isinstance(value, SupportsInt) and (cut_fractions or value == int(value))):
            return int(value)
        raise ValueError(value)

    def span(part: object) -> tuple[int, int]:
        if isinstance(part, slice) and part.step in (None, 1):
            part = part.start, part.stop
        start, stop = _items(part, ":")
        return end(start, 0), end(stop, MAX_AXIS_LENGTH)

    try:
        z, y, x = map(span, _items(given, ","))
    except (TypeError, ValueError, OverflowError):
        raise FaithError(f"A box is {SYNTAX} in whole voxels, such as 0:50,100:300,100:300, not {given!r}.") from None
    for axis, (start, stop) in zip("zyx", (z, y, x), strict=True):
        if stop <= start:
            raise FaithError(f"The box {box_text((z, y, x))} is empty along {axis}. Keep each start below its stop.")
    return z, y, x


def box_text(box: Box) -> str:
    return ",".join(f"{start}:{'' if stop == MAX_AXIS_LENGTH else stop}" for start, stop in box)


def box_of(region: Sequence[slice]) -> Box:
    return tuple((span.start, span.stop) for span in region)


def cut_to(box: Box, shape: Sequence[int]) -> Box | None:
    """Return the part of `box` that lies in a scan, or None."""
    part = tuple((max(start, 0), min(stop, n)) for (start, stop), n in zip(box, shape, strict=True))
    return part if all(start < stop for start, stop in part) else None


def check_reaches(box: Box, shape: Sequence[int]) -> Box:
    """Return the part of `box` that lies in a scan, and refuse a box outside it."""
    if (part := cut_to(box, shape)) is None:
        axis = next(axis for axis in range(3) if cut_to((box[axis],), (shape[axis],)) is None)
        raise FaithError(
            f"The box {box_text(box)} lies outside the scan, whose {'zyx'[axis]} runs from 0 to {shape[axis]}. "
            "Give voxel indices in the order z, y, x."
        )
    return part


def region_of(roi: object, shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the region of a run: all of the scan, or the box `roi`."""
    if roi is None:
        return tuple(slice(0, n) for n in shape)
    box = parse_box(roi)
    if min(start for start, _ in box) < 0:  # which could be meant to count from the end
        raise FaithError(f"The box {box_text(box)} has a negative start. A start must be 0 or more.")
    part = check_reaches(box, shape)
    if any(n < stop != MAX_AXIS_LENGTH for (_, stop), n in zip(box, shape, strict=True)):
        warn(f"The box {box_text(box)} reaches past the scan, and is cut to {box_text(part)}.")
    return tuple(slice(*span) for span in part)


def _items(value: object, separator: str) -> Iterable[object]:
    if isinstance(value, str):
        return value.split(separator)
    if isinstance(value, Iterable):
        return value
    raise TypeError(value)
