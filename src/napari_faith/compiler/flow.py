"""Loops and branches of a kernel. Python passes through each body once, so it must not `break` or `continue`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from napari_faith.compiler.values import BOOL, BUILDER, Operand, Value, Variable, intrinsic


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with BUILDER.get().if_then(condition.raw):
        yield


@contextmanager
def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    builder = BUILDER.get()
    test = builder.append_basic_block()
    builder.branch(test)
    builder.position_at_end(test)
    with when(condition()):
        yield
        builder.branch(test)


def span(start: Operand, stop: "Operand | None" = None, step: int = 1) -> Iterator[Value]:
    """Like `range`, upwards."""
    index, end = (Variable(0), Variable(start)) if stop is None else (Variable(start), Variable(stop))
    with as_long_as(lambda: index < end):
        yield Value(index.raw)
        index += step


def set_bits(word: Value) -> Iterator[Value]:
    """The number of each bit that is 1, from the lowest."""
    left = Variable(word)
    with as_long_as(lambda: left != 0):
        yield Value(intrinsic("cttz", left.raw, BOOL(1)))
        left.set(left & (left - 1))
