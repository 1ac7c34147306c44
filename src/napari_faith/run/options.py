"""The choices of a run, checked before anything is written."""

import re
import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from napari_faith.errors import FaithError, FaithWarning
from napari_faith.inputs.limits import MAX_VOXELS
from napari_faith.volume.regions import Region, whole

MAX_WORKERS = 4096


@dataclass(frozen=True)
class CleanUp:
    """The steps, in the order in which they act."""

    attached: bool = False
    min_size: int = 0
    largest: bool = False
    fill_holes: int = 0

    def __post_init__(self) -> None:
        for name in ("attached", "largest"):
            if getattr(self, name) not in (True, False):
                raise FaithError(f"{name} must be true or false, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        for name, what in (
            ("min_size", "The smallest part to keep"),
            ("fill_holes", "The largest hole to fill"),
        ):
            object.__setattr__(self, name, whole_number(f"{what}, in voxels,", getattr(self, name), 0, MAX_VOXELS))

    @property
    def drops_parts(self) -> bool:
        return self.attached or self.largest or self.min_size > 1


def whole_number(what: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise FaithError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def worker_count(workers: Any) -> int | None:
    return None if workers is None else whole_number("The number of workers", workers, 1, MAX_WORKERS)


def memory_bytes(limit: Any) -> int | None:
    """Bytes from a number, or from a text such as "2GB" or "512 MiB"."""
    if limit is None:
        return None
    from dask.utils import parse_bytes

    try:
        if isinstance(limit, str) and not re.match(r"\s*\.?\d", limit):
            raise ValueError(limit)
        size = int(parse_bytes(limit))
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0:
        raise FaithError(f"The memory limit must be a size such as 2GB or 800MiB, not {limit!r}.")
    return size


def region_of(roi: Any, shape: tuple[int, ...]) -> Region:
    """The voxels that `roi` means: three slices, three (start, stop) pairs, or "z0:z1,y0:y1,x0:x1"."""
    if roi is None:
        return whole(shape)
    spans = _spans(roi)
    asked = ",".join(":".join("" if end is None else str(end) for end in span) for span in spans)
    region = []
    for axis, (start, stop), length in zip("zyx", spans, shape, strict=True):
        start = start or 0
        if start < 0 or (stop is not None and stop <= start):
            raise FaithError(
                f"The region {asked} is empty along {axis}: a start must be 0 or more, and below its stop."
            )
        if start >= length:
            raise FaithError(
                f"The region {asked} lies outside the scan, whose {axis} runs from 0 to {length}. "
                "Give voxel indices in the order z, y, x."
            )
        region.append(slice(start, length if stop is None else min(stop, length)))
    if any((stop or 0) > length for (_, stop), length in zip(spans, shape, strict=True)):
        inside = ",".join(f"{span.start}:{span.stop}" for span in region)
        warnings.warn(f"The region {asked} reaches past the scan, and is cut to {inside}.", FaithWarning, 3)
    return tuple(region)


def _spans(roi: Any) -> list[tuple[int | None, int | None]]:
    def end(value: Any) -> int | None:
        if isinstance(value, str):
            return int(value) if value.strip() else None
        if value is not None and value != int(value):
            raise ValueError(value)
        return None if value is None else int(value)

    def span(part: Any) -> tuple[int | None, int | None]:
        if isinstance(part, slice) and part.step in (None, 1):
            part = part.start, part.stop
        start, stop = part.split(":") if isinstance(part, str) else part
        return end(start), end(stop)

    try:
        z, y, x = (span(part) for part in (roi.split(",") if isinstance(roi, str) else roi))
    except (TypeError, ValueError, OverflowError):
        raise FaithError(
            f"A region is z0:z1,y0:y1,x0:x1 in whole voxels, such as 0:50,100:300,100:300, not {roi!r}."
        ) from None
    return [z, y, x]
