"""Values are the numbers and vectors of a kernel that is being traced. Their operators write instructions."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from llvmlite import ir

from napari_faith.compiler.instructions import (
    BOOL,
    DOUBLE,
    FLOAT,
    INT,
    LONG,
    TRACE,
    Raw,
    builder,
    common_type,
    converted,
    element,
    intrinsic,
    is_float,
    is_vector,
    name_of,
    shaped_like,
    type_of,
)
from napari_faith.compiler.machine import LANES

Operand: TypeAlias = "Value | float"
_Operator = Callable[["Value", Operand], "Value"]
V = TypeVar("V", bound="Variable")

#: LLVM's instruction for each operator, on truth values, whole numbers and floats. None where there is none.
_INSTRUCTIONS = {
    "+": ("or_", "add", "fadd"),
    "-": (None, "sub", "fsub"),
    "*": ("and_", "mul", "fmul"),
    "/": (None, None, "fdiv"),
    "&": ("and_", "and_", None),
    "|": ("or_", "or_", None),
    "^": ("xor", "xor", None),
    "<<": (None, "shl", None),
    ">>": (None, "ashr", None),
}


def _operators(symbol: str) -> tuple[_Operator, _Operator]:
    """Return an operator, and its form for a value on the right."""
    return lambda one, other: _arithmetic(symbol, one, other), lambda one, other: _arithmetic(symbol, other, one)


def _in_place(symbol: str) -> Callable[[V, Operand], V]:
    def apply(variable: V, other: Operand) -> V:
        variable.set(_arithmetic(symbol, variable, other))
        return variable

    return apply


def _comparison(symbol: str) -> _Operator:
    def compare(one: "Value", other: Operand) -> "Value":
        (a, b), build = _alike(one, other), builder()
        if is_float(a.type):
            return Value(build.fcmp_ordered(symbol, a, b))
        return Value((build.icmp_unsigned if element(a.type) == BOOL else build.icmp_signed)(symbol, a, b))

    return compare


class Value:
    """A bool, int32, int64, float32 or float64, or a vector of them. An operator gives NumPy's result, or raises.

    Types combine as in NumPy. Beside a vector, one int64 or float64 counts as a number of Python's, and so takes the
    vector's precision. Whole numbers in a vector are int32 unless another vector has wider ones.

    A product of floats that is added or subtracted is not rounded first, on a CPU that can fuse the two.
    """

    __array_ufunc__ = None  # so that NumPy's scalars leave an operation to us

    def __init__(self, raw: ir.Value, factors: tuple[ir.Value, ...] = ()) -> None:
        self._raw, self._body = raw, TRACE.get().bodies[-1]
        #: Of a product, which a sum takes in as one fused instruction.
        self.factors = factors

    @property
    def is_in_reach(self) -> bool:
        """Whether the tracing is still in the loop or branch in which the value was made."""
        return self._body in TRACE.get().bodies

    @property
    def raw(self) -> ir.Value:
        return self._reached()

    def _reached(self) -> ir.Value:
        if not self.is_in_reach:
            raise TypeError("A value is used after the loop or branch that made it. Set a `Variable` from before that.")
        return self._raw

    __add__, __radd__ = _operators("+")
    __sub__, __rsub__ = _operators("-")
    __mul__, __rmul__ = _operators("*")
    __truediv__, __rtruediv__ = _operators("/")
    __and__, __rand__ = _operators("&")
    __or__, __ror__ = _operators("|")
    __xor__, __rxor__ = _operators("^")
    __lshift__, __rlshift__ = _operators("<<")
    __rshift__, __rrshift__ = _operators(">>")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")

    def __eq__(self, other: Operand) -> "Value":  # type: ignore[override]
        return _comparison("==")(self, other)

    def __ne__(self, other: Operand) -> "Value":  # type: ignore[override]
        return ~(self == other)

    def __invert__(self) -> "Value":
        raw = self.raw
        return Value(builder().not_(_unless(is_float(raw.type), "~", raw)))

    def __neg__(self) -> "Value":
        raw = self.raw
        _unless(element(raw.type) == BOOL, "-", raw)
        return Value(builder().fneg(raw)) if is_float(raw.type) else 0 - Value(raw)

    def __abs__(self) -> "Value":
        raw = self.raw
        if element(raw.type) == BOOL:
            return Value(raw)
        return Value(intrinsic("fabs", raw) if is_float(raw.type) else intrinsic("abs", raw, BOOL(0)))

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known until the kernel runs. Use `when` or `where`.")

    def whole(self) -> "Value":
        """Round towards zero. NaN, and what does not fit, becomes the least whole number on every CPU."""
        value = Value(self.raw)
        if not is_float(kind := value.raw.type):
            return value + 0
        to = INT if is_vector(kind) else LONG
        limit = 2.0 ** (to.width - 1)
        return Value(builder().fptosi(where(abs(value) < limit, value, -limit).raw, shaped_like(to, kind)))

    def single(self) -> "Value":
        """Convert to float32. A whole number beside a float32 would otherwise make it a float64."""
        raw = self.raw
        return Value(converted(raw, shaped_like(FLOAT, raw.type)))

    def bits(self) -> "Value":
        """Pack a vector of truth values into a whole number, with lane 0 in its lowest bit."""
        raw, build = self.raw, builder()
        _unless(raw.type != ir.VectorType(BOOL, LANES), "bits", raw)
        return Value(build.zext(build.bitcast(raw, ir.IntType(LANES)), LONG))

    def any(self) -> "Value":
        return self.bits() != 0


class Variable(Value):
    """A value that `set`, `+=` and its like change in place, also from within a loop or a branch.

    It keeps its type, and refuses a value of a wider kind, such as a float in place of a whole number.
    """

    def __init__(self, start: Operand) -> None:
        (raw,), build = _alike(start), builder()
        with build.goto_entry_block():
            super().__init__(build.alloca(raw.type))
        self._type = raw.type
        build.store(raw, self._raw)

    @property
    def raw(self) -> ir.Value:
        return builder().load(self._reached(), typ=self._type)

    def set(self, value: Operand) -> None:
        builder().store(converted(raw_of(value), self._type), self._reached())

    __iadd__, __isub__, __imul__, __itruediv__ = _in_place("+"), _in_place("-"), _in_place("*"), _in_place("/")
    __iand__, __ior__, __ixor__ = _in_place("&"), _in_place("|"), _in_place("^")
    __ilshift__, __irshift__ = _in_place("<<"), _in_place(">>")


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Return the columns of a square of `LANES` vectors, by shuffles that are one instruction each."""
    raws, width = _alike(*rows), LANES
    if len(raws) != LANES or not is_vector(raws[0].type):
        raise TypeError(f"A square has {LANES} vectors.")

    def shuffled(one: int, other: int, order: list[int], shift: int) -> ir.Value:
        return builder().shuffle_vector(raws[one], raws[other], ir.VectorType(INT, LANES)([i + shift for i in order]))

    while (width := width // 2) >= 4:  # swap the corners of ever smaller squares
        order = [i + (LANES - width if i & width else 0) for i in range(LANES)]
        raws = [shuffled(i & ~width, i | width, order, i & width) for i in range(LANES)]
    zipped = [(i & ~3) + (i & 3) // 2 + (i & 1) * LANES for i in range(LANES)]
    for _ in range(2):  # which transposes each square of four
        raws = [shuffled(first := (i & ~3) + (i & 3) // 2, first + 2, zipped, 2 * (i & 1)) for i in range(LANES)]
    return [*map(Value, raws)]


def permuted(values: Value, lanes: Value) -> Value:
    """Return `values[lanes % LANES]`, for two vectors. LLVM makes one instruction of this where the CPU has that."""
    source, build = values.raw, builder()
    if not is_vector(source.type) or (numbers := (lanes & LANES - 1).raw).type != ir.VectorType(INT, LANES):
        raise TypeError("A vector is permuted by a vector of int32.")
    result = source
    for lane in map(INT, range(LANES)):
        result = build.insert_element(result, build.extract_element(source, build.extract_element(numbers, lane)), lane)
    return Value(result)


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    test, a, b = map(raw_of, (condition, chosen, otherwise))
    test = converted(test, shaped_like(BOOL, type_of(test)))
    kind = common_type(test, a, b)
    return Value(builder().select(test, converted(a, kind), converted(b, kind)))


def minimum(a: Value, b: Operand) -> Value:
    """Return the lesser of the two, or `b` if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Value, b: Operand) -> Value:
    """Return the greater of the two, or `b` if either is NaN."""
    return where(a > b, a, b)


def sqrt(value: Value) -> Value:
    raw = value.raw
    return Value(intrinsic("sqrt", _as_float(_unless(element(raw.type) == BOOL, "sqrt", raw))))


def raw_of(operand: Operand) -> Raw:
    """Return an operand in the form that an instruction takes. NumPy's scalars count as Python's numbers."""
    return operand.raw if isinstance(operand, Value) else number_of(operand)


def number_of(given: object) -> float:
    """Convert a number to a bool, int or float of Python's, and refuse anything else."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    return float(given) if isinstance(given, float | np.floating) else operator.index(given)  # type: ignore[arg-type]


def _unless(is_refused: bool, symbol: str, raw: ir.Value) -> ir.Value:
    if is_refused:
        raise TypeError(f"A kernel has no `{symbol}` for {name_of(raw.type)}.")
    return raw


def _alike(*operands: Operand) -> list[ir.Value]:
    raws = [*map(raw_of, operands)]
    kind = common_type(*raws)
    return [converted(raw, kind) for raw in raws]


def _as_float(raw: ir.Value) -> ir.Value:
    return raw if is_float(raw.type) else converted(raw, shaped_like(DOUBLE, raw.type))


def _arithmetic(symbol: str, one: Operand, other: Operand) -> Value:
    (a, b), build = _alike(one, other), builder()
    if symbol == "/":
        a, b = _as_float(a), _as_float(b)
    instruction = _INSTRUCTIONS[symbol][2 if is_float(a.type) else element(a.type) != BOOL]
    apply = getattr(build, instruction or "", None)
    if apply is None:
        raise TypeError(f"A kernel has no `{symbol}` for {name_of(a.type)}.")
    if symbol in ("<<", ">>"):  # LLVM leaves open what a shift by the whole width gives
        last = converted(element(a.type).width - 1, a.type)
        is_within = build.icmp_unsigned("<=", b, last)
        shifted = apply(a, build.select(is_within, b, last))
        return Value(build.select(is_within, shifted, converted(0, a.type)) if symbol == "<<" else shifted)
    # Left to the compiler, what is fused would depend on the code around it.
    for term, rest, is_second in ((other, a, True), (one, b, False)) if symbol in "+-" else ():
        if isinstance(term, Value) and term.factors and term.raw.type == a.type:
            x, y = term.factors
            if symbol == "-":
                x, rest = (build.fneg(x), rest) if is_second else (x, build.fneg(rest))
            return Value(intrinsic("fmuladd", x, y, rest))
    return Value(apply(a, b), (a, b) if instruction == "fmul" else ())
