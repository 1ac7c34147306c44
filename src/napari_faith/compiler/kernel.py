"""A traced function that Python can call."""

import ctypes
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import update_wrapper
from itertools import islice
from typing import Any

import numpy as np
from llvmlite import ir

from napari_faith.compiler import machine
from napari_faith.compiler.arrays import Array, element_type
from napari_faith.compiler.values import BUILDER, DOUBLE, LONG, Value, converted

_COMPILING = threading.Lock()


def kernel(function: Callable[..., Value | None]) -> Callable[..., int]:
    """Compile on the first call with each set of types. The kernel is serial, and free of the GIL.

    It takes arrays, numbers and tuples of these, and returns a whole number: 0 unless it says otherwise. Keyword
    arguments are not traced but reach the function as they are, and each new value compiles it again.
    """
    compiled: dict[Hashable, tuple[Callable[..., int], object]] = {}

    def call(*arguments: object, **constants: Hashable) -> int:
        numbers: list[float] = []
        key = _flattened(arguments, numbers), *constants.items()
        if key not in compiled:
            with _COMPILING:
                if key not in compiled:
                    compiled[key] = _compiled(function, arguments, constants, numbers)
        return compiled[key][0](*numbers)

    return update_wrapper(call, function)


def _flattened(argument: Any, numbers: list[float]) -> Hashable:
    """Append all that the machine code is given of an argument, and return its type."""
    if isinstance(argument, np.ndarray):
        size, (*outer, last) = argument.itemsize, argument.strides
        if argument.size and ((last != size and argument.shape[-1] > 1) or any(step % size for step in outer)):
            raise TypeError(f"A kernel takes no array of {argument.dtype} with the strides {argument.strides}.")
        numbers += argument.ctypes.data, *argument.shape, *(step // size for step in outer)
        return argument.dtype.str, argument.ndim
    if isinstance(argument, tuple):
        return tuple(_flattened(part, numbers) for part in argument)
    kind = float if isinstance(argument, float | np.floating) else int
    numbers.append(kind(argument))
    return kind


def _stand_in(argument: Any, parameters: Iterator[ir.Value]) -> Any:
    """In the order of `_flattened`."""
    if isinstance(argument, np.ndarray):
        first = BUILDER.get().inttoptr(next(parameters), element_type(argument.dtype).as_pointer())
        shape, steps = ([*map(Value, islice(parameters, n))] for n in (argument.ndim, argument.ndim - 1))
        return Array(first, argument.dtype, shape, steps)
    if isinstance(argument, tuple):
        return getattr(argument, "_make", tuple)(_stand_in(part, parameters) for part in argument)
    return Value(next(parameters))


def _compiled(
    function: Callable[..., Value | None], arguments: object, constants: dict[str, Hashable], numbers: list[float]
) -> tuple[Callable[..., int], object]:
    """The function, and what keeps its code alive."""
    module, are_floats = ir.Module(), [isinstance(number, float) for number in numbers]
    signature = ir.FunctionType(LONG, [DOUBLE if is_float else LONG for is_float in are_floats])
    definition = ir.Function(module, signature, function.__name__)
    builder = ir.IRBuilder(definition.append_basic_block())
    builder.branch(body := definition.append_basic_block())  # the first block holds the variables
    builder.position_at_end(body)
    token = BUILDER.set(builder)
    try:
        result = function(*_stand_in(arguments, iter(definition.args)), **constants)
        builder.ret(converted(0 if result is None else result, LONG))
    finally:
        BUILDER.reset(token)
    engine = machine.load(module)
    types = [ctypes.c_double if is_float else ctypes.c_int64 for is_float in are_floats]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *types)(engine.get_function_address(definition.name)), engine
