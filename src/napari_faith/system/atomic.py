"""Files that appear whole or not at all: each is written as a hidden draft, which is then renamed."""

import errno
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from napari_faith.errors import FaithError, WriteError

_DRAFTS = ".faith-" + "[0-9a-f]" * 12 + ".partial"
_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}
#: Seconds between attempts. On Windows, virus scanners and indexers hold a new file open for a moment.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
#: On a disk without locks, a draft counts as abandoned once nothing was written to it for so many seconds.
_IDLE = 24 * 3600


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is on the disk, unless the block raises.

    Failures name `path`. Drafts that killed processes left beside it are removed.
    """
    with explaining_a_full_disk(path), _discarded_on_failure(*_draft_beside(path)) as (draft, file):
        yield file
        with naming_failures(path):
            file.flush()
            os.fsync(file.fileno())
            if os.name == "nt":  # which renames no open file. Elsewhere it stays open, and so locked.
                file.close()
            rename(draft, path)


def write_whole(path: Path, content: bytes, *, scratch: Path | None = None) -> None:
    """Write a file atomically: as `replacing` does, unless the draft goes to `scratch`, a folder on the same disk.

    That is for a run, which writes files by the thousand. It checks them, explains failures and removes drafts by
    itself. The folders above `path` are then made as needed.
    """
    if scratch is None:
        with replacing(path) as file, naming_failures(path):
            file.write(content)
        return
    with _discarded_on_failure(*_new_draft(scratch)) as (draft, file):
        with file:
            file.write(content)
        try:
            rename(draft, path)
        except FileNotFoundError:
            path.parent.mkdir(parents=True, exist_ok=True)
            rename(draft, path)


def rename(source: Path, target: Path) -> None:
    """Rename `source` to `target`, replacing a file that is there."""
    _with_retries(lambda: source.replace(target))


def remove(path: Path) -> None:
    """Remove a file, a link or a folder, if it is there."""
    is_folder = path.is_dir() and not path.is_symlink()
    _with_retries(lambda: shutil.rmtree(path) if is_folder else path.unlink(missing_ok=True))


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _NO_ROOM


@contextmanager
def explaining_a_full_disk(output: Path, remedy: str = "Free some space, or choose another disk.") -> Iterator[None]:
    try:
        yield
    except WriteError:
        raise
    except Exception as error:
        # A library may fail once more, in its own way, as it closes the file.
        cause: BaseException | None = error
        while cause is not None and not is_full_disk(cause):
            cause = cause.__context__
        if not isinstance(cause, OSError) or cause.errno is None:
            raise
        message = f"There is no room for {output} ({os.strerror(cause.errno)}). {remedy}"
        raise WriteError(cause.errno, message) from error


@contextmanager
def naming_failures(path: Path, remedy: str = "") -> Iterator[None]:
    """Name `path` in an OSError. Windows replaces or moves no open file, and says only that access is denied."""
    try:
        yield
    except OSError as error:
        if is_full_disk(error):
            raise
        cause = str(error.strerror or error).rstrip(".")
        message = f"Cannot save {path}: {cause}. Check that no other program has it open.{remedy}"
        raise WriteError(error.errno, message) from error


@contextmanager
def _discarded_on_failure(draft: Path, file: BinaryIO) -> Iterator[tuple[Path, BinaryIO]]:
    try:
        yield draft, file
    except BaseException:
        with suppress(OSError):
            file.close()
        with suppress(OSError):
            remove(draft)
        raise
    file.close()


def _with_retries(change: Callable[[], object]) -> None:
    for pause in _PAUSES:
        try:
            change()
            return
        except PermissionError:
            time.sleep(pause)
    change()


def _new_draft(folder: Path) -> tuple[Path, BinaryIO]:
    draft = folder / f".faith-{secrets.token_hex(6)}.partial"
    return draft, draft.open("xb")


def _draft_beside(path: Path) -> tuple[Path, BinaryIO]:
    """Open a draft beside `path`. It is locked while it is open, by which others tell it from an abandoned one."""
    try:
        if path.is_dir():
            raise FaithError(f"Cannot save {path}: it is a folder. Name a file instead.")
        for other in path.parent.glob(_DRAFTS):
            with suppress(OSError):
                _remove_if_abandoned(other)
        while True:
            draft, file = _new_draft(path.parent)
            # Until it is locked, another process may take it for abandoned.
            if _lock(file) is not False and draft.exists():
                return draft, file
            file.close()
    except OSError as error:
        if is_full_disk(error):
            raise
        raise FaithError(f"Cannot save {path}: {error.strerror}. Choose another place.") from None


def _remove_if_abandoned(draft: Path) -> None:
    if os.name == "nt":
        if _age(draft) > 2 * sum(_PAUSES):  # or it may be closed and waiting to be renamed
            draft.unlink()  # which fails while its writer has it open
    elif draft.is_file():
        with draft.open("r+b") as file:
            locked = _lock(file)
            if locked or (locked is None and _age(draft) > _IDLE):
                draft.unlink()


def _age(path: Path) -> float:
    return time.time() - path.stat().st_mtime


def _lock(file: BinaryIO) -> bool | None:
    """Try to lock a file until it is closed or the process ends. Return success, or None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True
