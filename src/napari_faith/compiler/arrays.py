"""An `Array` is a NumPy array as a kernel sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from napari_faith.compiler.instructions import INT, LONG, POINTER, TRACE, builder, converted, element_type, shaped_like
from napari_faith.compiler.machine import LANES
from napari_faith.compiler.values import Operand, Value, raw_of
from napari_faith.typing import DType

Index = Value | float | tuple[Operand, ...]


class Bounds(NamedTuple):
    """The addresses at which an array's memory starts, and at which what may be read and written ends."""

    start: Value
    readable: Value
    writable: Value


@dataclass(frozen=True, eq=False)
class Array:
    """A kernel's view of an array. `steps` are in elements, for all axes but the last, whose elements are adjacent.

    An index with one part is an offset in memory from the first element. Any part may be negative, or lie beyond the
    `shape`: that is how a kernel reaches the halo around a view.

    Whole numbers are read as int64, or into a vector as int32 where that holds them all. They are stored as `astype`
    does it, so they wrap. A float is not stored as a whole number before `whole` has rounded it.
    """

    #: The address of the first element.
    first: Value
    dtype: DType
    shape: Sequence[Value]
    steps: Sequence[Value]
    #: None unless they are checked.
    bounds: Bounds | None

    __iter__ = None  # or Python would ask for one element after the other, for ever

    def offset(self, index: Index) -> Operand:
        if not isinstance(index, tuple):
            return index
        *outer, total = index
        for part, step in zip(outer, self.steps, strict=True):
            total = total + part * step
        return total

    def moved(self, index: Index) -> "Array":
        """Return the same memory, counted from another element."""
        return replace(self, first=Value(self._address(index)))

    def __getitem__(self, index: Index) -> Value:
        return self._read(index, element_type(self.dtype), LONG)

    def __setitem__(self, index: Index, value: Operand) -> None:
        self._write(index, element_type(self.dtype), value)

    def load(self, index: Index) -> Value:
        """Read the vector that starts at `index`."""
        whole = INT if np.can_cast(self.dtype, np.int32) else LONG
        return self._read(index, ir.VectorType(element_type(self.dtype), LANES), whole)

    def store(self, index: Index, value: Operand) -> None:
        self._write(index, ir.VectorType(element_type(self.dtype), LANES), value)

    def prefetch(self, index: Index) -> None:
        """Start to bring an element's cache line from memory. The index may lie anywhere, as nothing is read."""
        build, signature = builder(), ir.FunctionType(ir.VoidType(), [POINTER, INT, INT, INT])
        to_read, keep, is_data = INT(0), INT(3), INT(1)
        function = build.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        build.call(function, [self._address(index), to_read, keep, is_data])

    def word(self, index: Index) -> Value:
        """Read the eight bytes that start at `index`, with the first in the lowest bits."""
        return Value(builder().load(self._checked(index, 8, "read"), align=1, typ=LONG))

    def set_word(self, index: Index, value: Value) -> None:
        builder().store(converted(raw_of(value), LONG), self._checked(index, 8, "write"), align=1)

    def _read(self, index: Index, kind: ir.Type, whole: ir.Type) -> Value:
        raw = builder().load(self._checked(index, self._bytes(kind), "read"), align=1, typ=kind)
        if self.dtype.kind == "f":
            return Value(raw)
        value = Value(converted(raw, shaped_like(whole, kind), signed=self.dtype.kind == "i"))
        return value != 0 if self.dtype.kind == "b" else value

    def _write(self, index: Index, kind: ir.Type, value: Operand) -> None:
        raw = converted(raw_of(value != 0 if self.dtype.kind == "b" else value), kind, wraps=True)
        builder().store(raw, self._checked(index, self._bytes(kind), "write"), align=1)

    def _bytes(self, kind: ir.Type) -> int:
        return self.dtype.itemsize * int(getattr(kind, "count", 1))

    def _address(self, index: Index) -> ir.Value:
        offset = converted(raw_of(self.offset(index)), LONG)
        return builder().gep(self.first.raw, [offset], source_etype=element_type(self.dtype))

    def _checked(self, index: Index, size: int, access: str) -> ir.Value:
        """Return the address of `size` bytes, which must lie within the bounds if those are checked."""
        address = self._address(index)
        if self.bounds:
            start = Value(builder().ptrtoint(address, LONG))
            end = self.bounds.writable if access == "write" else self.bounds.readable
            is_outside = (start < self.bounds.start) | (start > end - size)
            TRACE.get().fail_if(is_outside.raw, IndexError, f"A kernel would {access} outside what its array allows")
        return address
