"""A run works in a hidden folder beside its output, and resumes from that."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
from filelock import Timeout

from napari_faith.engine.layout import Layout
from napari_faith.engine.stages import Tally
from napari_faith.errors import FaithError, FromLaterRelease, WouldOverwrite
from napari_faith.inputs.values import field_names, known_entries
from napari_faith.project.codec import check_options
from napari_faith.run.output.destination import Destination
from napari_faith.system.atomic import is_full_disk, naming_failures, remove, write_whole
from napari_faith.system.lock import lock_at
from napari_faith.typing import Json, Triple

FORMAT_VERSION = 1

#: That of a folder, unless an administrator has lifted it. And what the paths in the hidden folder add to its own and
#: the output's name, at most.
_LONGEST_WINDOWS_PATH, _DEEPEST = 247, 70
_AFTER_A_REFUSAL = " Then do the same again: the finished blocks are kept."
_CHANGES = {
    "model": "with another model",
    "input": "with another input, or the input has changed",
    "options": "with other options",
}


def staging_folder(output: Path) -> Path:
    """Name the hidden folder so that its paths, which are longer than the output's, never fail where that works."""
    folder = output.with_name(f".{output.name}.faith-partial")
    is_too_long = len(str(folder)) + len(output.name) + _DEEPEST > _LONGEST_WINDOWS_PATH
    return Path(without_length_limit(str(folder))) if os.name == "nt" and is_too_long else folder


def without_length_limit(path: str) -> str:
    """Give an absolute Windows path the form that may have any length, whatever the system's settings are."""
    if path.startswith("\\\\?\\"):
        return path
    return "\\\\?\\UNC" + path[1:] if path.startswith("\\\\") else "\\\\?\\" + path


def _change(before: Json, purpose: Json) -> str | None:
    """Say how two purposes differ, but for where the scan lies, which a later release may know better."""

    def unplaced(entry: object) -> object:
        return entry | {"geometry": None} if isinstance(entry, dict) else entry

    return next((words for key, words in _CHANGES.items() if unplaced(before.get(key)) != unplaced(purpose[key])), None)


class Journal:
    """A journal lists the finished blocks of a stage, in a text file that grows by a line once a block is written."""

    def __init__(self, path: Path, blocks: int) -> None:
        self._path = path
        self.done = np.zeros(blocks, np.bool_)
        self._tallies = np.zeros((blocks, len(Tally._fields)), np.int64)
        if path.exists():
            with path.open("rb") as lines:
                for line in lines:
                    self._replay(line)

    def _replay(self, line: bytes) -> None:
        *words, end = line.split() or [b""]
        # A line that a kill or a full disk cut short lacks its full stop.
        if end == b"." and len(words) == 1 + len(Tally._fields) and all(word.isdigit() for word in words):
            index, *tally = map(int, words)
            if index < len(self.done) and max(tally) < 2**63:
                self.done[index], self._tallies[index] = True, tally

    def add(self, index: int, tally: Tally) -> None:
        with self._path.open("ab") as file:
            file.write(f"\n{index} {' '.join(map(str, tally))} .".encode())
        self.done[index], self._tallies[index] = True, tally

    def blocks(self, *, done: bool) -> Iterator[int]:
        return map(int, np.flatnonzero(self.done == done))

    def tally(self, index: int) -> Tally:
        return Tally(*self._tallies[index].tolist())

    def total(self) -> Tally:
        kept, added, removed, checksum, stored = self._tallies.sum(axis=0).tolist()
        return Tally(kept, added, removed, checksum % 2**63, stored)


class Staging:
    """The hidden folder of a run, in which `run.json` says what the run is for.

    All else lies in a folder named afresh for each new run, so that a task left over from an abandoned one on a
    cluster has nowhere to write.
    """

    def __init__(self, destination: Destination) -> None:
        self.destination = destination
        self.folder = staging_folder(destination.path)
        self._state: Json = {}
        #: Why the run that is there cannot be read, in words for `refusal`.
        self._unreadable: str | None = None

    @property
    def work(self) -> Path:
        return self.folder / f"work-{self._state['work']}"

    @property
    def new(self) -> Path:
        return self.work / "new"

    @property
    def scratch(self) -> Path:
        return self.work / "drafts"

    @property
    def layout(self) -> Layout:
        return Layout(**{name: tuple(shape) for name, shape in self._state["layout"].items()})

    @property
    def spacing(self) -> Triple:
        """The scan's voxel size when the run was started, for which the levels of a Zarr were laid out."""
        z, y, x = self._state["purpose"]["input"]["geometry"]["spacing"]
        return z, y, x

    def journal(self, stage: str) -> Path:
        return self.work / f"{stage}.journal"

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.folder.mkdir(exist_ok=True)
            (lock := lock_at(self.folder / "lock")).acquire()
        except Timeout:
            raise FaithError(
                f"Another run is writing {self.destination.path}. Wait for it, or choose another output."
            ) from None
        except (OSError, NotImplementedError) as error:
            with suppress(OSError):
                self.folder.rmdir()
            if is_full_disk(error):
                raise
            raise FaithError(
                f"Cannot write {self.destination.path.name} in {self.folder.parent}: "
                f"{getattr(error, 'strerror', error)}. Choose another name or folder."
            ) from None
        try:
            self._load()
            yield
        finally:
            with suppress(OSError):
                if not self._unreadable and not self._holds_work():
                    self.clear()
                    # While we hold it, or another run could lock a file that is about to go.
                    (self.folder / "lock").unlink()
            lock.release()
            with suppress(OSError):  # Windows deletes no open file
                if not self._state and not self._unreadable and os.name == "nt":
                    (self.folder / "lock").unlink(missing_ok=True)
                self.folder.rmdir()

    def recover(self, purpose: Json) -> list[int] | None:
        """Repair what a kill during `publish` left, and return the counts if this very run had in fact finished."""
        if (counts := self._state.get("publishing")) is None:
            return None
        if not self.destination.has_arrived(self.new):
            self._withdraw()
            return None
        with naming_failures(self.destination.path, _AFTER_A_REFUSAL):
            self.destination.move_in_the_rest(self.new)
        # Only files can vouch that an input is the same.
        if (
            not _change(self._state["purpose"], purpose)
            and purpose["input"]["files"]
            and self.destination.path.exists()
        ):
            return list(counts)
        self.clear()
        return None

    def resume(self, purpose: Json, *, overwrite: bool) -> bool:
        """Tell whether there is work to go on with. Work for another purpose is given up only to `overwrite`."""
        if self._holds_work() or self._unreadable:
            change = self._unreadable or _change(self._state["purpose"], purpose)
            if change is None:
                shutil.rmtree(self.scratch, ignore_errors=True)
                self.scratch.mkdir(exist_ok=True)
                return True
            if not overwrite:
                raise self.refusal(change)
        return False

    def refusal(self, change: str = _CHANGES["input"]) -> WouldOverwrite:
        return WouldOverwrite(
            f"An unfinished run for {self.destination.path} was started {change}.",
            f"Resume it as it was started, or start afresh with --overwrite or by deleting {self.folder}.",
        )

    def start(self, purpose: Json, layout: Layout) -> None:
        self.clear()
        self._state = {"work": uuid.uuid4().hex[:8], "purpose": purpose, "layout": asdict(layout)}
        self.scratch.mkdir(parents=True)
        self.new.mkdir()
        self._save()

    def publish(self, counts: list[int]) -> None:
        """Move the result into place. The caller ends with `clear`."""
        self._save(publishing=counts)
        try:
            with naming_failures(self.destination.path, _AFTER_A_REFUSAL):
                self.destination.move_in(self.new, self.work / "old")
        except BaseException:
            if not self.destination.has_arrived(self.new):
                self._withdraw()
            raise

    def _withdraw(self) -> None:
        self.destination.move_back(self.new, self.work / "old")
        self._save(publishing=None)

    def _holds_work(self) -> bool:
        return bool(self._state) and any(self.work.glob("*.journal"))

    def _load(self) -> None:
        try:
            self._state = json.loads((self.folder / "run.json").read_bytes())
            if self._state["format_version"] != FORMAT_VERSION:
                raise ValueError
            known_entries(self._state, ("format_version", "work", "purpose", "layout", "publishing"), "its run.json")
            known_entries(self._state["layout"], field_names(Layout), "its layout")
            check_options(known_entries(self._state["purpose"], _CHANGES, "its purpose").get("options"))
            if not (self._state["work"].isalnum() and self.layout and self.spacing):
                raise ValueError
        except FileNotFoundError:
            return
        except FromLaterRelease as error:
            self._unreadable = f"by a newer version of napari-faith. {str(error).removesuffix('.')}"
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            self._unreadable = "by a newer version of napari-faith, or its files are damaged"
        if self._unreadable:
            self._state = {}

    def _save(self, **changes: object) -> None:
        state = self._state | changes | {"format_version": FORMAT_VERSION}
        write_whole(self.folder / "run.json", json.dumps(state).encode(), scratch=self.folder)
        self._state = state

    def clear(self) -> None:
        """Delete the work, the journals first and `run.json` last, so that a kill leaves nothing misleading."""
        for journal in self.folder.glob("work-*/*.journal"):
            remove(journal)
        for entry in sorted(self.folder.iterdir(), key=lambda entry: entry.name == "run.json"):
            if entry.name != "lock":
                remove(entry)
        self._state, self._unreadable = {}, None
