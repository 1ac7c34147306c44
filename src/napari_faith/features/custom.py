"""A custom feature is any function of the window that a user writes."""

import hashlib
import inspect
import sysconfig
import threading
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from importlib.metadata import entry_points
from types import CodeType

import numpy as np
from numpy.typing import NDArray

from napari_faith.errors import FaithError, warn
from napari_faith.features.catalogue import BUILT_IN
from napari_faith.typing import Doubles, Shape

WindowFunction = Callable[[Doubles], float]

ENTRY_POINTS = "napari_faith.features"

_registry: dict[str, "CustomFeature"] = {}
_compiling = threading.Lock()
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


def register_feature(name: str, function: WindowFunction, *, description: str | None = None) -> None:
    """Make `function` available as the feature `name`, in place of any that was registered under that name.

    It receives a voxel's window as a float64 array of the scan's own grey values, and returns one number. It
    is compiled with numba if it can be. A result that is not finite counts as 0.
    """
    _registry[name] = _checked(name, function, description)


def _checked(name: str, function: WindowFunction, description: str | None = None) -> "CustomFeature":
    if not isinstance(name, str) or not name.strip() or name != name.strip() or "," in name:
        raise FaithError(f"A feature's name is text with no comma and no space at either end, not {name!r}.")
    if name in BUILT_IN:
        raise FaithError(f"{name!r} is a built-in feature. Choose another name.")
    if not callable(function):
        raise FaithError(f"The feature {name!r} must be a function of the window, not {function!r}.")
    return CustomFeature(name, getattr(function, "py_func", function), description or name)


def registered() -> dict[str, "CustomFeature"]:
    """Return the custom features of this process, and those that installed packages offer."""
    return _installed() | _registry


@cache
def _installed() -> dict[str, "CustomFeature"]:
    found = {}
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            found[entry.name] = _checked(entry.name, entry.load())
        except Exception as error:
            warn(f"The feature {entry.name!r} could not be loaded: {error}")
    return found


class CustomFeature:
    def __init__(self, name: str, function: WindowFunction, words: str) -> None:
        self.name, self.function, self.words = name, function, words

    def __reduce__(self) -> tuple[object, ...]:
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
        """A hash that changes with the function's code and with all that it uses, and not between processes."""
        return hashlib.sha256(repr(_canonical(self.function)).encode()).hexdigest()

    def at(self, grey: Doubles, corners: NDArray[np.intp], shape: Shape) -> Doubles:
        """Return the feature of each window of `shape` in `grey` that starts at one of `corners`, (n, 3)."""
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

        function = self.function
        try:
            if inspect.isfunction(function):  # numba knows NumPy's own functions as they are
                function = numba.njit(function, error_model="numpy", boundscheck=True)
            signature = "void(float64[:, :, ::1], intp[:, ::1], UniTuple(intp, 3), float64[::1])"
            compiled: Callable[..., None] = numba.njit(signature, nogil=True)(_sweep_of(function))
        except Exception:  # numba has many ways to say that it does not support something
            warn(f"numba cannot compile the feature {self.name!r}, so it runs slowly, as plain Python.")
            return _sweep_of(self.function)
        return compiled


def _sweep_of(function: WindowFunction) -> Callable[..., None]:
    def sweep(grey: Doubles, corners: NDArray[np.intp], shape: tuple[int, int, int], values: Doubles) -> None:
        for i in range(len(corners)):
            z, y, x = corners[i]
            values[i] = float(function(grey[z : z + shape[0], y : y + shape[1], x : x + shape[2]].copy()))

    return sweep


def _canonical(thing: object, above: tuple[int, ...] = ()) -> object:
    """Describe `thing` in nested lists. A pickle would also hold file names and line numbers."""
    from dask.tokenize import tokenize

    if id(thing) in above:
        return None
    if isinstance(thing, int | float | str | bytes | None):
        return thing
    if inspect.ismodule(thing):
        return thing.__name__
    if isinstance(thing, set | frozenset):
        return sorted(repr(_canonical(item)) for item in thing)
    if (parts := _parts(getattr(thing, "py_func", thing))) is None:
        return tokenize(thing)
    return [_canonical(part, (*above, id(thing))) for part in parts]


def _parts(thing: object) -> Iterable[object] | None:
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, dict):
        return thing.items()
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if inspect.isfunction(thing):
        code = thing.__code__
        # A library's globals would lead through the whole library.
        names = () if code.co_filename.startswith(_LIBRARIES) else _names(code)
        used = [thing.__globals__.get(name) for name in names], inspect.getclosurevars(thing).nonlocals
        return code, thing.__defaults__, thing.__kwdefaults__, used
    if callable(thing) and inspect.isfunction(type(thing).__call__) and hasattr(thing, "__dict__"):
        return inspect.getmembers(type(thing), inspect.isfunction), vars(thing)
    return None


def _names(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for nested in inner for name in _names(nested))]


@cache
def _unpickle(name: str, function: bytes, words: str, digest: str) -> CustomFeature:
    """Rebuild a feature, cached so that a worker compiles it once and not for every block."""
    import cloudpickle

    feature = CustomFeature(name, cloudpickle.loads(function), words)
    feature.digest = digest
    return feature
