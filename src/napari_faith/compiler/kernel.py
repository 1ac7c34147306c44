"""The `kernel` decorator turns a traced function into one that Python can call."""

import ctypes
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.lib.array_utils import byte_bounds

from napari_faith.compiler import machine
from napari_faith.compiler.arrays import Array, Bounds
from napari_faith.compiler.instructions import (
    DOUBLE,
    LONG,
    POINTER,
    TRACE,
    Trace,
    builder,
    converted,
    element_type,
    is_float,
    type_of,
)
from napari_faith.compiler.values import Value, number_of, raw_of
from napari_faith.typing import Voxels

_COMPILING = threading.Lock()
_checks_bounds = False


class _Compiled(NamedTuple):
    #: Takes the address of the result, and then the numbers of `_flattened`. Returns as `Trace` says.
    function: Callable[..., int]
    result: type[ctypes.c_int64] | type[ctypes.c_double]
    faults: list[tuple[type[Exception], str]]
    #: Keeps the machine code alive.
    engine: object


def kernel(function: Callable[..., Value | None]) -> Callable[..., Any]:
    """Compile a function on its first call with each set of types. The kernel is serial, and free of the GIL.

    It takes arrays, numbers and tuples of these, and returns one number: 0 unless it says otherwise. Keyword
    arguments are not traced but reach the function as they are, and each new value compiles it again.
    """
    compiled: dict[Hashable, _Compiled] = {}

    def call(*arguments: object, **constants: Hashable) -> float:
        numbers: list[float] = []
        is_checked = _checks_bounds
        # To Python, 2 and 2.0 are one key.
        key = _flattened(arguments, numbers, is_checked), is_checked, *constants.items(), repr(constants)
        if key not in compiled:
            with _COMPILING:
                if key not in compiled:
                    compiled[key] = _compiled(function, arguments, constants, numbers, is_checked)
        code = compiled[key]
        if fault := code.function(ctypes.byref(result := code.result()), *numbers):
            error, message = code.faults[fault - 1]
            raise error(message)
        return result.value

    return update_wrapper(call, function)


@contextmanager
def checking_bounds() -> Iterator[None]:
    """Raise IndexError, on all threads, for any access outside the memory that an array is a view of. For tests."""
    global _checks_bounds
    before, _checks_bounds = _checks_bounds, True
    try:
        yield
    finally:
        _checks_bounds = before


def _flattened(argument: Any, numbers: list[float], is_checked: bool) -> Hashable:
    """Append all that the machine code is given of an argument, and return its type."""
    if isinstance(argument, np.ndarray):
        size, shape, steps = argument.itemsize, argument.shape, argument.strides
        is_spread = not steps or (steps[-1] != size and shape[-1] > 1)
        numbers += argument.__array_interface__["data"][0], *shape
        for step in steps[:-1]:
            numbers.append(step // size)
            is_spread = is_spread or step % size != 0
        if is_spread and argument.size:
            raise TypeError(f"A kernel takes no array of {argument.dtype} with the strides {steps}.")
        if is_checked:
            numbers += _bounds(argument)
        return argument.dtype.str, len(shape)
    if isinstance(argument, tuple):
        return type(argument), *[_flattened(part, numbers, is_checked) for part in argument]
    numbers.append(number := number_of(argument))
    if isinstance(number, int) and not -(2**63) <= number < 2**63:
        raise OverflowError(f"{number} does not fit into int64.")
    return type(number).__name__


def _bounds(array: Voxels) -> tuple[int, int, int]:
    """Return an array's `Bounds`. A kernel may reach beyond a view, but not beyond the array that it was taken from."""
    whole, link = array, array.base
    while link is not None:
        whole, link = link if isinstance(link, np.ndarray) else whole, getattr(link, "base", None)
    start, end = byte_bounds(whole) if whole.size else (0, 0)
    return start, end, end if array.flags.writeable else start


def _stand_in(argument: Any, parameters: Iterator[ir.Value], is_checked: bool) -> Any:
    """Return what the traced function gets in place of an argument, in the order of `_flattened`."""
    if isinstance(argument, np.ndarray):
        element_type(argument.dtype)
        first = Value(builder().inttoptr(next(parameters), POINTER))
        counts = argument.ndim, argument.ndim - 1, len(Bounds._fields) * is_checked
        shape, steps, bounds = ([*map(Value, islice(parameters, count))] for count in counts)
        return Array(first, argument.dtype, shape, steps, Bounds(*bounds) if bounds else None)
    if isinstance(argument, tuple):
        return getattr(argument, "_make", tuple)(_stand_in(part, parameters, is_checked) for part in argument)
    value = Value(next(parameters))
    return value != 0 if isinstance(argument, bool | np.bool_) else value


def _compiled(
    function: Callable[..., Value | None],
    arguments: object,
    constants: dict[str, Hashable],
    numbers: list[float],
    is_checked: bool,
) -> _Compiled:
    module, are_floats = ir.Module(), [isinstance(number, float) for number in numbers]
    signature = ir.FunctionType(LONG, [POINTER, *(DOUBLE if one else LONG for one in are_floats)])
    definition = ir.Function(module, signature, "kernel")
    token = TRACE.set(trace := Trace(definition, inspect.currentframe()))
    try:
        place, *parameters = definition.args
        returned = function(*_stand_in(arguments, iter(parameters), is_checked), **constants)
        if len(trace.bodies) > 1:
            raise TypeError("A traced loop cannot be left early. Give `as_long_as` the condition for its end.")
        result = raw_of(0 if returned is None else returned)
        gives_float = is_float(type_of(result))
        trace.builder.store(converted(result, DOUBLE if gives_float else LONG), place)
        trace.builder.ret(LONG(0))
    finally:
        TRACE.reset(token)
    engine = machine.load(module)
    types = [ctypes.c_double if one else ctypes.c_int64 for one in (gives_float, *are_floats)]
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *types[1:])
    return _Compiled(prototype(engine.get_function_address(definition.name)), types[0], trace.faults, engine)
