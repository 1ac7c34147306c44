"""Ways in which a disk fails."""

import errno
import os
from contextlib import contextmanager

import pytest

from napari_faith.system import atomic


def refuse_each_once(patch):
    """As a virus scanner on Windows does: the first renaming of each file fails, and so does deleting a journal."""
    refused = set()

    def guarded(change, concerns):
        def attempt(path, *more, **options):
            if concerns(str(path)) and (key := (change, str(path))) not in refused:
                refused.add(key)
                raise PermissionError(errno.EACCES, "Access is denied", str(path))
            return change(path, *more, **options)

        return attempt

    patch.setattr(os, "replace", guarded(os.replace, bool))
    patch.setattr(os, "unlink", guarded(os.unlink, lambda name: name.endswith(".journal")))
    patch.setattr(atomic, "_PAUSES", (0, 0))
    return refused


@contextmanager
def no_file_larger_than(size):
    """The system's own refusal. Only for a moment, as the limit holds for pytest's files too."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
