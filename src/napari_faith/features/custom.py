"""Features that users write: any function of the window."""

import hashlib
import inspect
import threading
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from importlib.metadata import entry_points
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError, FaithWarning
from napari_faith.features.catalogue import BUILT_IN

WindowFunction = Callable[[NDArray[np.float64]], float]

ENTRY_POINTS = "napari_faith.features"

_registry: dict[str, "CustomFeature"] = {}
_compiling = threading.Lock()


def register_feature(name: str, function: WindowFunction, *, description: str | None = None) -> None:
    """Make `function` available as the feature `name`, in place of any that was registered under that name.

    It receives a voxel's window as a float64 array of the scan's own grey values, and returns one number. It
    is compiled with numba if it can be. A result that is not finite counts as 0.
    """
    if not isinstance(name, str) or not name.strip() or name != name.strip() or "," in name:
        raise FaithError(f"A feature's name is text with no comma and no space at either end, not {name!r}.")
    if name in BUILT_IN:
        raise FaithError(f"{name!r} is a built-in feature. Choose another name.")
    if not callable(function):
        raise FaithError(f"The feature {name!r} must be a function of the window, not {function!r}.")
    _registry[name] = CustomFeature(name, getattr(function, "py_func", function), description or name)


def registered() -> dict[str, "CustomFeature"]:
    """Those of this process, and those that installed packages offer."""
    return _installed() | _registry


@cache
def _installed() -> dict[str, "CustomFeature"]:
    found = {}
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            found[entry.name] = CustomFeature(entry.name, entry.load(), entry.name)
        except Exception as error:
            warnings.warn(
                f"The feature {entry.name!r} could not be loaded: {error}", FaithWarning, stacklevel=2
            )
    return found


class CustomFeature:
    def __init__(self, name: str, function: WindowFunction, words: str) -> None:
        self.name, self.function, self.words = name, function, words

    def __reduce__(self) -> tuple[Any, ...]:
        # By value, since a cluster's workers have not run the script that defines the function.
        import cloudpickle

        module = inspect.getmodule(self.function)
        local = module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        if local:
            cloudpickle.register_pickle_by_value(module)
        try:
            return _unpickle, (self.name, cloudpickle.dumps(self.function), self.words, self.digest)
        finally:
            if local:
                cloudpickle.unregister_pickle_by_value(module)

    @cached_property
    def digest(self) -> str:
        """Changes with the function's source and the plain values that it uses, and not between processes."""
        try:
            used = inspect.getclosurevars(self.function)
            plain = (int, float, str, tuple)
            values = {k: v for k, v in {**used.globals, **used.nonlocals}.items() if isinstance(v, plain)}
            code = self.function.__code__
            constants = [c for c in code.co_consts if isinstance(c, plain)]
            text = repr((code.co_code, code.co_names, constants, self.function.__defaults__, values))
        except (TypeError, AttributeError):
            text = getattr(self.function, "__qualname__", type(self.function).__qualname__)
        return hashlib.sha256(text.encode()).hexdigest()

    def at(self, grey: NDArray[np.float64], corners: NDArray[np.intp], shape: tuple[int, ...]) -> Any:
        """The feature of each window of `shape` in `grey` that starts at one of `corners`, (n, 3)."""
        values = np.empty(len(corners))
        with _compiling:
            sweep = self._sweep
        try:
            sweep(np.ascontiguousarray(grey), np.ascontiguousarray(corners), shape, values)
        except Exception as error:
            raise FaithError(f"The feature {self.name!r} failed on a window: {error}") from error
        return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

    @cached_property
    def _sweep(self) -> Callable[..., None]:
        import numba

        try:
            sweep = _sweep_of(numba.njit(self.function, error_model="numpy", boundscheck=True))
            signature = "void(float64[:, :, ::1], intp[:, ::1], UniTuple(intp, 3), float64[::1])"
            compiled: Callable[..., None] = numba.njit(signature, nogil=True)(sweep)
        except Exception:  # numba has many ways to say that it does not support something
            message = f"numba cannot compile the feature {self.name!r}, so it runs slowly, as plain Python."
            warnings.warn(message, FaithWarning, stacklevel=2)
            return _sweep_of(self.function)
        return compiled


def _sweep_of(function: WindowFunction) -> Callable[..., None]:
    def sweep(grey: Any, corners: Any, shape: tuple[int, int, int], values: Any) -> None:
        for i in range(len(corners)):
            z, y, x = corners[i]
            values[i] = function(grey[z : z + shape[0], y : y + shape[1], x : x + shape[2]].copy())

    return sweep


@cache
def _unpickle(name: str, function: bytes, words: str, digest: str) -> CustomFeature:
    """Cached, so that a worker compiles a feature once and not for every block."""
    import cloudpickle

    feature = CustomFeature(name, cloudpickle.loads(function), words)
    feature.digest = digest
    return feature
