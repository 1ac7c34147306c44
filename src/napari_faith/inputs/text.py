"""Text as Notepad, spreadsheets and scanner PCs save it, and as our messages spell it."""

import codecs
import re
from collections.abc import Iterable, Sequence
from itertools import count
from os import PathLike
from pathlib import Path

from napari_faith.errors import FaithError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


#: A number with a decimal point or comma.
DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


def read_text(path: str | PathLike[str], *, limit: int) -> str:
    """Read a text file of at most `limit` bytes, without a byte-order mark and with plain line ends."""
    path = Path(path)
    try:
        if path.is_dir():
            raise FaithError(f"{path} is a folder. Name a file instead.")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise FaithError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise FaithError(f"Cannot read {path}: {error.strerror}. Check that you may open it.") from error
    if len(data) > limit:
        raise FaithError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    text = decode(data).rstrip("\0\x1a")
    if "\0" in text:
        raise FaithError(f"{path} is not a text file. Check the name, or save it as plain text or CSV.")
    return text


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Bytes that are none of these are in the Western European code page."""
    try:
        text = data.decode(_unicode_form(data))
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_form(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the empty high bytes of its ASCII letters.
    even, odd = data[0:64:2], data[1:64:2]
    if 2 * odd.count(0) > len(odd) and 0 not in even:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(str(n) for n in shape)


def spacing_text(sides: Iterable[float], unit: str | None, digits: int = 6) -> str:
    return " × ".join(f"{side:.{digits}g}" for side in sides) + f" {unit}" * bool(unit)


def file_name(text: str) -> str:
    """Turn a text into a file name that is fit for any system."""
    return re.sub(r"\W+", "-", text).strip("-") or "scan"


def file_names(texts: Iterable[str]) -> list[str]:
    """Turn texts into file names that differ, also on a disk that takes no notice of case."""
    names: dict[str, str] = {}
    for name in map(file_name, texts):
        numbered = (name if n == 1 else f"{name}-{n}" for n in count(1))
        free = next(one for one in numbered if one.casefold() not in names)
        names[free.casefold()] = free
    return list(names.values())
