"""The table that a run over many scans leaves beside its masks."""

import codecs
import os
import warnings
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from napari_faith.engine.driver import Conditions
from napari_faith.errors import FaithWarning
from napari_faith.io.opening import open_volume
from napari_faith.measurement.api import measured
from napari_faith.measurement.results import Measurement
from napari_faith.measurement.tables import study_table
from napari_faith.project.files import legend_of
from napari_faith.system.atomic import write_whole


class Study:
    """The measurements of all `masks` that a run is to write. Their table goes to the folder that holds them."""

    def __init__(self, masks: Sequence[str]) -> None:
        self._folder = Path(os.path.commonpath([_absolute(mask).parent for mask in masks]))
        self._measured: list[tuple[str, Measurement]] = []

    def add(self, mask: str, conditions: Conditions) -> None:
        with warnings.catch_warnings(action="ignore", category=FaithWarning):  # its scan has given them
            volume = open_volume(mask)
        numbers = measured(volume, legend_of(volume.path), conditions, may_be_empty=True)
        self._measured.append((_absolute(mask).relative_to(self._folder).as_posix(), numbers))

    def write(self, *, overwrite: bool) -> Path | None:
        """Write the table under the first name that is free, or whose table the new one makes needless."""
        if not self._measured:
            return None
        content = study_table(self._measured)
        names = (self._folder / ("measurements.csv" if n == 1 else f"measurements-{n}.csv") for n in count(1))
        path = next(path for path in names if not os.path.lexists(path) or _is_superseded(path, content, overwrite))
        write_whole(path, content)
        return path


def _absolute(mask: str) -> Path:
    return Path(os.path.abspath(Path(mask).expanduser()))  # noqa: PTH100 (a link keeps its own name)


def _is_superseded(path: Path, content: bytes, overwrite: bool) -> bool:
    """Tell whether each line of a table is in `content`, or with `overwrite` is of a mask that has been made again."""
    if not path.is_file() or path.stat().st_size > 2 * len(content):
        return False
    old, new = (text.removeprefix(codecs.BOM_UTF8).splitlines() for text in (path.read_bytes(), content))
    if overwrite:
        old, new = ([line.partition(b'",')[0] for line in lines] for lines in (old, new))
    return set(old) <= set(new)
