"""The choices of a run, checked before anything is written."""

import re
from dataclasses import dataclass

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_VOXELS
from napari_faith.inputs.values import switch, whole_number


@dataclass(frozen=True)
class CleanUp:
    """The steps, in the order in which they act."""

    attached: bool = False
    min_size: int = 0
    largest: bool = False
    fill_holes: int = 0

    def __post_init__(self) -> None:
        for name in ("attached", "largest"):
            object.__setattr__(self, name, switch(name, getattr(self, name)))
        for name, what in (
            ("min_size", "The smallest part to keep"),
            ("fill_holes", "The largest hole to fill"),
        ):
            object.__setattr__(self, name, whole_number(f"{what}, in voxels,", getattr(self, name), 0, MAX_VOXELS))

    @property
    def drops_parts(self) -> bool:
        return self.attached or self.largest or self.min_size > 1


def memory_bytes(limit: int | str | None) -> int | None:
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
