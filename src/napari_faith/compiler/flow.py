"""A kernel's loops and branches are traced once by Python, so no body may `break`, `continue` or `return`."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from napari_faith.compiler.arrays import Array
from napari_faith.compiler.instructions import BOOL, LONG, TRACE, builder, converted, intrinsic
from napari_faith.compiler.values import Operand, Value, Variable, raw_of


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with TRACE.get().body(converted(raw_of(condition), BOOL)):
        yield


@contextmanager
def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    build, before = builder(), _names()
    build.branch(test := build.append_basic_block())
    build.position_at_end(test)
    with when(condition()):
        yield
        for (frame, name), value in _names().items():
            if before.get((frame, name), value) is not value and isinstance(value, Value | Array):
                raise TypeError(
                    f"The loop gives `{name}` a new value that its next round would not see. Use a `Variable`."
                )
        build.branch(test)


def span(start: Operand, stop: "Operand | None" = None, step: int = 1) -> Iterator[Value]:
    """Trace a loop that counts upwards, as `range` does."""
    if operator.index(step) < 1:
        raise ValueError(f"A span goes upwards, and not in steps of {step}.")
    first, end = (_whole(bound) for bound in ((0, start) if stop is None else (start, stop)))
    index = Variable(first)
    with as_long_as(lambda: index < end):
        yield Value(index.raw)
        index += step


def set_bits(word: Value) -> Iterator[Value]:
    """Trace a loop over the number of each bit that is 1, from the lowest."""
    left = Variable(_whole(word))
    with as_long_as(lambda: left != 0):
        yield Value(intrinsic("cttz", left.raw, BOOL(1)))
        left &= left - 1


def _whole(operand: Operand) -> Value:
    return Value(converted(raw_of(operand), LONG))


def _names() -> dict[tuple[int, str], object]:
    """Return all that Python's variables and their lists now hold, and that the kernel could compute with."""
    held: dict[tuple[int, str], object] = {}
    for frame in TRACE.get().frames():
        for name, value in frame.f_locals.items():
            if isinstance(value, list | tuple):
                held.update(((id(frame), f"{name}[{i}]"), item) for i, item in enumerate(value))
            held[id(frame), name] = value
    return {key: value for key, value in held.items() if _is_usable(value)}


def _is_usable(value: object) -> bool:
    if isinstance(value, Array):
        value = value.first
    return value.is_in_reach if isinstance(value, Value) else isinstance(value, int | float)
