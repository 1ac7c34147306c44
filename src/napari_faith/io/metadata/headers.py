"""Text headers of keys and values, as scanner PCs and people write them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import TypeVar

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.limits import MAX_HEADER_BYTES
from napari_faith.inputs.text import DECIMAL, decode, read_text
from napari_faith.io.checks import damaged
from napari_faith.io.detect import named_in

T = TypeVar("T")


class HeaderFields:
    """A header's values by key, whatever the key's case and spacing. Of a repeated key, the first value counts."""

    def __init__(self, path: Path, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for key, value in pairs:
            self.add(key, value)

    def add(self, key: str, value: str) -> None:
        if value := value.strip().strip('"').strip():
            self._values.setdefault(_fold(key), value)

    def __contains__(self, key: str) -> bool:
        return _fold(key) in self._values

    def first_of(self, *keys: str) -> str:
        """Return the first of a field's alternative names that the header has, or else the first of all."""
        return next((key for key in keys if key in self), keys[0])

    def get(self, key: str) -> str | None:
        return self._values.get(_fold(key))

    def text(self, key: str) -> str:
        if (value := self.get(key)) is None:
            raise damaged(self.path, f"its header has no {key}")
        return value

    def reals(self, key: str, *counts: int, default: Sequence[float] | None = None) -> list[float]:
        """Read a field of as many numbers as one of `counts`, with decimal points or commas."""
        if default is not None and key not in self:
            return list(default)
        text = self.text(key)
        words = [word.strip(",") for word in text.replace(";", " ").split()]
        if len(words) not in counts and len(words) == 1:
            words = words[0].split(",")
        if len(words) in counts and all(map(DECIMAL.fullmatch, words)):
            numbers = [float(word.replace(",", ".")) for word in words]
            if all(map(math.isfinite, numbers)):
                return numbers
        wanted = "a number" if counts == (1,) else f"{' or '.join(map(str, counts))} numbers"
        raise damaged(self.path, f"{key} should be {wanted}, but is {text!r:.60}")

    def integers(self, key: str, count: int) -> list[int]:
        numbers = self.reals(key, count)
        if not all(number.is_integer() and abs(number) < 2**53 for number in numbers):
            raise damaged(self.path, f"{key} should be in whole numbers, but is {self.text(key)!r:.60}")
        return [int(number) for number in numbers]

    def integer(self, key: str, default: int | None = None) -> int:
        return default if default is not None and key not in self else self.integers(key, 1)[0]

    def choice(self, key: str, meanings: Mapping[str, T], default: T | None = None) -> T:
        if default is not None and key not in self:
            return default
        for word, meaning in meanings.items():
            if _fold(word) == _fold(self.text(key)):
                return meaning
        raise damaged(self.path, f"{key} is {self.text(key)!r:.60}, and we read only {', '.join(meanings)}")


def _fold(key: str) -> str:
    return "".join(key.replace("\u200b", "").split()).casefold()


def read_sections(path: Path) -> dict[tuple[str, str], HeaderFields]:
    """Read the `key = value` lines of an INI-like file, grouped by the lower-case {object} and [section] above."""
    sections: dict[tuple[str, str], HeaderFields] = {}
    owner = section = ""
    for line in read_text(path, limit=MAX_HEADER_BYTES).split("\n"):
        line = line.strip()
        if line.startswith("{") and "}" in line:
            owner, section = _fold(line[1 : line.index("}")]), ""
        elif line.startswith("[") and "]" in line:
            section = _fold(line[1 : line.index("]")])
        elif "=" in line and not line.startswith(("#", ";")):
            sections.setdefault((owner, section), HeaderFields(path)).add(*line.split("=", 1))
    return sections


def read_attached(path: Path, end: bytes) -> tuple[str, int]:
    """Read a header up to the end of the pattern `end`, and return it with its length in bytes. Voxels may follow."""
    with path.open("rb") as file:
        head = b""
        while len(head) < MAX_HEADER_BYTES and (more := file.read(max(len(head), 2**16))):
            head += more
            if match := re.search(end, head, re.IGNORECASE):
                return decode(head[: match.end()]), match.end()
        if file.read(1):
            raise damaged(path, f"its header does not end within the limit of {MAX_HEADER_BYTES:,} bytes")
    return decode(head), len(head)


def data_file(header: Path, name: str, *, may_be_renamed: bool = True) -> Path:
    """Find the file that a header names, perhaps by its path on another computer. A copy beside the header wins."""
    written = PureWindowsPath(name.strip().strip('"'))
    if not written.name or not written.name.isprintable() or len(name) > 4096:
        raise damaged(header, f"{name!r:.60} is not the name of a data file")
    if not written.anchor and _is_file(relative := header.parent.joinpath(*written.parts)):
        return relative
    if beside := named_in(header.parent, written.name):
        return beside
    # A Windows share is not tried: a header should not make this computer sign in to another.
    if Path(name).is_absolute() and not written.drive.startswith("\\\\") and _is_file(Path(name)):
        return Path(name)
    renamed = named_in(header.parent, header.stem + written.suffix) if may_be_renamed else None
    if renamed and renamed != header:
        warn(f"{header} names {written.name}, which is missing. Reading {renamed.name} instead.")
        return renamed
    raise FaithError(f"{header} names the data file {written.name}, which is missing. Put it beside the header.")


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def numbers_text(values: Iterable[float], separator: str = " ") -> str:
    """Spell numbers for a header, with all their digits."""
    return separator.join(repr(float(value) + 0.0) for value in values)
