"""Numbers and vectors of a kernel that is being traced. Their operators write instructions."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Self, TypeAlias

from llvmlite import ir

from napari_faith.compiler.machine import LANES

Operand: TypeAlias = "Value | float"
_Operator = Callable[["Value", Operand], "Value"]

#: Writes the kernel that is being traced.
BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")

BOOL, INT, LONG, FLOAT, DOUBLE = _KINDS = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()


def _operator(name: str, *, reflected: bool = False) -> _Operator:
    def apply(one: "Value", other: Operand) -> "Value":
        return _arithmetic(name, other, one) if reflected else _arithmetic(name, one, other)

    return apply


def _comparison(symbol: str) -> _Operator:
    def compare(one: "Value", other: Operand) -> "Value":
        a, b = _alike(one, other)
        builder = BUILDER.get()
        return Value((builder.fcmp_ordered if _is_float(a.type) else builder.icmp_signed)(symbol, a, b))

    return compare


class Value:
    """A truth value, a whole number or a float, or a vector of them. Whole numbers have 64 bits, and 32 in a vector.

    Operands are promoted as in NumPy, except that a vector of floats keeps its precision.
    """

    __array_ufunc__ = None  # so that NumPy's scalars leave an operation to us

    def __init__(self, raw: ir.Value, factors: tuple[ir.Value, ...] = ()) -> None:
        self._raw = raw
        #: Of a product, which a sum takes in as one fused instruction.
        self.factors = factors

    @property
    def raw(self) -> ir.Value:
        return self._raw

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lshift__, __rlshift__ = _operator("shl"), _operator("shl", reflected=True)
    __and__, __or__, __rshift__ = _operator("and_"), _operator("or_"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")

    def __eq__(self, other: Operand) -> "Value":  # type: ignore[override]
        return _comparison("==")(self, other)

    def __ne__(self, other: Operand) -> "Value":  # type: ignore[override]
        return ~(self == other)

    def __invert__(self) -> "Value":
        return Value(BUILDER.get().not_(self.raw))

    def __neg__(self) -> "Value":
        return 0 - self

    def __abs__(self) -> "Value":
        return Value(intrinsic("fabs", self.raw))

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known until the kernel runs. Use `when` or `where`.")

    def __getitem__(self, lane: Operand) -> "Value":
        return Value(BUILDER.get().extract_element(self.raw, converted(lane, LONG)))

    def whole(self) -> "Value":
        """Rounded towards zero."""
        return Value(converted(self, ir.VectorType(INT, LANES) if isinstance(self.raw.type, ir.VectorType) else LONG))

    def bits(self) -> "Value":
        """A vector of truth values as a whole number, with lane 0 in its lowest bit."""
        builder = BUILDER.get()
        return Value(builder.zext(builder.bitcast(self.raw, ir.IntType(LANES)), LONG))

    def any(self) -> "Value":
        return self.bits() != 0


class Variable(Value):
    """A value that `set` and `+=` change in place, also from within a loop or a branch. It keeps its type."""

    def __init__(self, start: Operand) -> None:
        (raw,), builder = _alike(start), BUILDER.get()
        with builder.goto_entry_block():
            super().__init__(builder.alloca(raw.type))
        builder.store(raw, self._raw)

    @property
    def raw(self) -> ir.Value:
        return BUILDER.get().load(self._raw)

    def set(self, value: Operand) -> None:
        BUILDER.get().store(converted(value, self._raw.allocated_type), self._raw)

    def __iadd__(self, value: Operand) -> Self:
        self.set(self + value)
        return self


def transposed(rows: Sequence[Value]) -> list[Value]:
    """The columns of a square of `LANES` vectors. Each round swaps the corners of squares half as wide."""
    raws, width = [row.raw for row in rows], LANES
    while width := width // 2:
        first = [i + (LANES - width if i & width else 0) for i in range(LANES)]
        orders = [ir.VectorType(INT, LANES)([i + shift for i in first]) for shift in (0, width)]
        raws = [
            BUILDER.get().shuffle_vector(raws[i & ~width], raws[i | width], orders[bool(i & width)])
            for i in range(LANES)
        ]
    return [*map(Value, raws)]


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    test, a, b = _alike(condition, chosen, otherwise, keeping_first=True)
    return Value(BUILDER.get().select(test, a, b))


def minimum(a: Value, b: Operand) -> Value:
    """`b` if `a` is NaN."""
    return where(a < b, a, b)


def maximum(a: Value, b: Operand) -> Value:
    """`b` if `a` is NaN."""
    return where(a > b, a, b)


def sqrt(value: Value) -> Value:
    return Value(intrinsic("sqrt", value.raw))


def intrinsic(name: str, *arguments: ir.Value) -> ir.Value:
    """One of LLVM's own functions, whose result has the type of its first argument."""
    builder, kind = BUILDER.get(), arguments[0].type
    suffix = f"v{LANES}" * isinstance(kind, ir.VectorType) + _element(kind).intrinsic_name
    signature = ir.FunctionType(kind, [argument.type for argument in arguments])
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=signature), arguments)


def converted(value: Operand, target: ir.Type, *, signed: bool = True) -> ir.Value:
    """As the `target` type. A float is rounded towards zero, and a number is repeated in every lane."""
    builder, to = BUILDER.get(), _element(target)
    if not isinstance(value, Value):
        number = to(float(value) if _is_float(to) else int(value))
        return number if to is target else target([number] * LANES)
    raw = value.raw
    kind, shaped = _element(raw.type), target if isinstance(raw.type, ir.VectorType) else to
    signed = signed and kind != BOOL
    if kind == to:
        pass
    elif _is_float(kind):
        raw = (builder.fpext if to == DOUBLE else builder.fptrunc if to == FLOAT else builder.fptosi)(raw, shaped)
    elif _is_float(to):
        raw = (builder.sitofp if signed else builder.uitofp)(raw, shaped)
    else:
        raw = (builder.trunc if to.width < kind.width else builder.sext if signed else builder.zext)(raw, shaped)
    if shaped is target:
        return raw
    first = builder.insert_element(target(ir.Undefined), raw, INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT, LANES)(None))


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _is_float(kind: ir.Type) -> bool:
    return not isinstance(_element(kind), ir.IntType)


def _alike(*operands: Operand, keeping_first: bool = False) -> list[ir.Value]:
    """In one type. With `keeping_first`, that operand only has a say in whether the others become vectors."""
    given = [Value(operand.raw) if isinstance(operand, Value) else operand for operand in operands]
    types = [operand.raw.type for operand in given if isinstance(operand, Value)]
    vectors = [kind.element for kind in types if isinstance(kind, ir.VectorType)]
    kind = max([*filter(_is_float, vectors)] or [BOOL, *map(_element, types)], key=_KINDS.index)
    numbers = [operand for operand in given if not isinstance(operand, Value | bool)]
    if not _is_float(kind) and not all(isinstance(number, int) for number in numbers):
        kind = FLOAT if vectors else DOUBLE
    elif kind in (INT, LONG) or (kind == BOOL and numbers):
        kind = INT if vectors else LONG
    target = ir.VectorType(kind, LANES) if vectors else kind
    kept = [operand.raw for operand in given[:keeping_first] if isinstance(operand, Value)]
    return kept + [converted(operand, target) for operand in given[keeping_first:]]


def _arithmetic(name: str, one: Operand, other: Operand) -> Value:
    (a, b), builder = _alike(one, other), BUILDER.get()
    if not _is_float(a.type):
        return Value(getattr(builder, name)(a, b))
    # Left to the compiler, what is fused would depend on the code around it.
    for term, rest, is_second in ((other, a, True), (one, b, False)) if name in ("add", "sub") else ():
        if isinstance(term, Value) and term.factors and term.raw.type == a.type:
            x, y = term.factors
            if name == "sub":
                x, rest = (builder.fneg(x), rest) if is_second else (x, builder.fneg(rest))
            return Value(intrinsic("fmuladd", x, y, rest))
    return Value(getattr(builder, f"f{name}")(a, b), (a, b) if name == "mul" else ())
