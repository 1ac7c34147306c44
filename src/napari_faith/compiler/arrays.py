"""A NumPy array, as a kernel sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from llvmlite import ir

from napari_faith.compiler.machine import LANES
from napari_faith.compiler.values import BUILDER, DOUBLE, FLOAT, INT, LONG, Operand, Value, converted
from napari_faith.typing import DType

Index = Value | float | tuple[Operand, ...]


def element_type(dtype: DType) -> ir.Type:
    # By size and not by name: a long double is a float64 on Windows and Apple silicon.
    if not dtype.isnative or dtype.kind not in "biuf" or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        raise TypeError(f"A kernel takes no array of {dtype}.")
    return (FLOAT if dtype.itemsize == 4 else DOUBLE) if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)


@dataclass(frozen=True, eq=False)
class Array:
    """`steps` are in elements, for all axes but the last, along which elements are adjacent.

    An index with one part is an offset in memory from the first element. Any part may be negative, or lie beyond the
    `shape`: that is how a kernel reaches the halo around a view.
    """

    first: ir.Value
    dtype: DType
    shape: Sequence[Value]
    steps: Sequence[Value]

    def offset(self, index: Index) -> Operand:
        if not isinstance(index, tuple):
            return index
        *outer, total = index
        for part, step in zip(outer, self.steps, strict=True):
            total = total + part * step
        return total

    def moved(self, index: Index) -> "Array":
        """The same memory, counted from another element."""
        return replace(self, first=BUILDER.get().gep(self.first, [converted(self.offset(index), LONG)]))

    def __getitem__(self, index: Index) -> Value:
        return self._read(index, element_type(self.dtype), LONG)

    def __setitem__(self, index: Index, value: Operand) -> None:
        self._write(index, element_type(self.dtype), value)

    def load(self, index: Index) -> Value:
        """The vector that starts here."""
        return self._read(index, ir.VectorType(element_type(self.dtype), LANES), ir.VectorType(INT, LANES))

    def store(self, index: Index, value: Operand) -> None:
        self._write(index, ir.VectorType(element_type(self.dtype), LANES), value)

    def word(self, index: Index) -> Value:
        """The eight bytes that start here, with the first in the lowest bits."""
        return Value(BUILDER.get().load(self._address(index, LONG), align=1))

    def set_word(self, index: Index, value: Value) -> None:
        self._write(index, LONG, value)

    def _address(self, index: Index, kind: ir.Type) -> ir.Value:
        return BUILDER.get().bitcast(self.moved(index).first, kind.as_pointer())

    def _read(self, index: Index, kind: ir.Type, whole: ir.Type) -> Value:
        value = Value(BUILDER.get().load(self._address(index, kind), align=1))
        return value if self.dtype.kind == "f" else Value(converted(value, whole, signed=self.dtype.kind == "i"))

    def _write(self, index: Index, kind: ir.Type, value: Operand) -> None:
        BUILDER.get().store(converted(value, kind), self._address(index, kind), align=1)
