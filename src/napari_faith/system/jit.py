"""The one way in which we compile with numba."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile on first call: serial, free of the GIL, and cached on disk wherever a folder is writable.

    Never `parallel=True`: under numba's workqueue layer it aborts the process when two threads call it.
    """
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no writable folder
        return cast(F, numba.njit(**options)(function))


def inline(function: F) -> F:
    """A piece of a kernel, compiled into each one that calls it."""
    return cast(F, register_jitable(forceinline=True, error_model="numpy")(function))
