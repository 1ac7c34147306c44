"""The choice and the order of a folder's slice files, by their names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from unicodedata import normalize

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.typing import Doubles

_DIGITS = re.compile(r"([0-9]+)")
_DECIMAL = re.compile(r"(-?[0-9]+(?:[.,][0-9]+)?)")
_PREVIEW = re.compile(r"(_spr|_arc|_pp\d+|_prev_?\d*|preview\d*|thumbnail)$", re.IGNORECASE)


@dataclass(frozen=True)
class SliceSeries:
    """A series of files named alike, in order. `place` says which number in their names, if any, counts the slices.

    Where that number is a position such as -0.25, `positions` has them all.
    """

    files: tuple[Path, ...]
    place: int | None = None
    positions: tuple[float, ...] = ()

    @property
    def numbers(self) -> list[int]:
        return [] if self.place is None else [_numbers(file)[self.place] for file in self.files]

    @property
    def step(self) -> int:
        return min((b - a for a, b in pairwise(self.numbers)), default=1)

    def name_of(self, number: int) -> str:
        """Return the file name that the slice with this number would have."""
        assert self.place is not None
        parts = _DIGITS.split(self.files[0].stem)
        digits = parts[2 * self.place + 1]
        parts[2 * self.place + 1] = str(number).zfill(len(digits) if digits.startswith("0") else 0)
        return "".join(parts) + self.files[0].suffix

    def has_prefix(self, prefix: str) -> bool:
        pattern = re.escape(normalize("NFC", prefix)) + "_*[0-9]+"
        return bool(re.fullmatch(pattern, normalize("NFC", self.files[0].stem), re.IGNORECASE))

    def __str__(self) -> str:
        return f"{self.files[0].name} to {self.files[-1].name}, {len(self.files)} files"


def find_series(files: Sequence[Path]) -> list[SliceSeries]:
    """Group files into series, the longest first. A file named like no other is a series of one."""
    files = [file for file in files if not _PREVIEW.search(file.stem)] or files
    found = [series for group in _named_alike(files, _DECIMAL) if (series := _by_position(group))]
    placed = {file for series in found for file in series.files}
    counted = _named_alike([file for file in files if file not in placed], _DIGITS)
    found += [series for group in counted for series in _split(sorted(group, key=_natural))]
    if all(len(series.files) == 1 for series in found):
        kinds = defaultdict(list)
        for file in sorted((series.files[0] for series in found), key=_natural):
            kinds[_kind(file)].append(file)
        found = [SliceSeries(tuple(group)) for group in kinds.values()]
    return sorted(found, key=lambda series: -len(series.files))


def check_complete(series: SliceSeries, *, counted: bool) -> None:
    """Refuse a gap in the numbers. Unless they are known to be `counted`, sparse ones only give the order."""
    if len(steps := _steps(series.positions)) and (steps > 1).any():
        before, after = series.files[steps.argmax() :][:2]
        raise FaithError(f"A slice is missing between {before} and {after.name}. Put it back, or renumber the slices.")
    numbers, step = series.numbers, series.step
    for (a, b), (first, second) in zip(pairwise(numbers), pairwise(series.files), strict=False):
        if a == b:
            raise FaithError(f"{first} and {second.name} have the same slice number. Remove one of them.")
    gaps = [(a + step, (b - a - 1) // step) for a, b in pairwise(numbers) if b - a != step]
    if not gaps:
        return
    missing = sum(count for _, count in gaps)
    folder, name = series.files[0].parent, series.name_of(gaps[0][0])
    if counted or missing <= len(numbers) or 4 * len(gaps) < len(numbers):
        more = f", and {missing - 1} more" if missing > 1 else ""
        raise FaithError(f"The slice {name} is missing from {folder}{more}. Put it back, or renumber the slices.")
    warn(f"The slices in {folder} are numbered unevenly ({name} is absent), but are stacked evenly.")


def _named_alike(files: Sequence[Path], number: re.Pattern[str]) -> list[list[Path]]:
    alike = defaultdict(list)
    for file in files:
        words = number.split(normalize("NFC", file.stem).casefold())[::2]
        alike[(*words, _kind(file))].append(file)
    return list(alike.values())


def _by_position(files: list[Path]) -> SliceSeries | None:
    """Order files by a number with fractions or signs, if just one varies, and about evenly: not scan1.9, scan1.10."""
    columns = list(zip(*(_DECIMAL.findall(file.stem) for file in files), strict=True))
    varying = [place for place, texts in enumerate(columns) if len(set(texts)) > 1]
    if len(varying) != 1:
        return None
    texts, before = columns[varying[0]], _DECIMAL.split(files[0].stem)[2 * varying[0]]
    if _are_hyphenated(texts, before):
        texts = tuple(text[1:] for text in texts)
    values = [float(text.replace(",", ".")) for text in texts]
    positions, ordered = zip(*sorted(zip(values, files, strict=True)), strict=True)
    if all(text.isdecimal() for text in texts) or len(set(positions)) < len(files):
        return None
    steps = _steps(positions)
    is_even = np.abs(np.diff(positions) / np.median(np.diff(positions)) - steps).max() < 0.35 and steps.min() >= 1
    return SliceSeries(ordered, positions=positions) if is_even and steps.sum() <= 1.25 * len(files) + 1 else None


def _are_hyphenated(numbers: Sequence[str], before: str) -> bool:
    """Return whether a hyphen precedes every number. It is a minus if they have fractions and are set off: z_-0.5."""
    are_negative = before[-1:] in ("", "_", "=") and not all(text[1:].isdecimal() for text in numbers)
    return all(text.startswith("-") for text in numbers) and not are_negative


def _steps(positions: Sequence[float]) -> Doubles:
    """Return each gap between positions as a whole multiple of the median gap."""
    gaps = np.diff(positions)
    return np.round(gaps / np.median(gaps)) if len(gaps) else gaps


def _kind(file: Path) -> str:
    return {".tiff": ".tif", ".jpeg": ".jpg"}.get(file.suffix.lower(), file.suffix.lower())


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(file.stem)]


def _natural(file: Path) -> list[str | int]:
    return [int(part) if n % 2 else part.casefold() for n, part in enumerate(_DIGITS.split(file.stem))]


def _split(files: list[Path]) -> list[SliceSeries]:
    """Split names such as z001_c1 into series. The number with the most values counts the slices."""
    numbers = [_numbers(file) for file in files]
    variety = [len(set(column)) for column in zip(*numbers, strict=True)]
    varying = [place for place, count in enumerate(variety) if count > 1]
    if not varying:
        return [SliceSeries(tuple(files), len(variety) - 1 if variety else None)]
    place = max(reversed(varying), key=variety.__getitem__)
    others = defaultdict(list)
    for file, row in zip(files, numbers, strict=True):
        others[(*row[:place], *row[place + 1 :])].append(file)
    if 2 * len(others) > len(files) and len(others) > 1:
        # The numbers change together, as in a time stamp.
        return [SliceSeries(tuple(files))]
    return [SliceSeries(tuple(group), place) for group in others.values()]
