"""This module writes the LLVM instructions of the kernel being traced, and combines and converts their types."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FrameType
from typing import TypeAlias

import numpy as np
from llvmlite import ir

from napari_faith.compiler.machine import LANES
from napari_faith.typing import DType

#: The result of an instruction, or a number that is known while tracing.
Raw: TypeAlias = "ir.Value | float"

BOOL, INT, LONG, FLOAT, DOUBLE = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
POINTER = ir.PointerType()
_NAMES = {BOOL: "bool", INT: "int32", LONG: "int64", FLOAT: "float32", DOUBLE: "float64"}

_FOLDER = str(Path(__file__).parent)


class Trace:
    """A trace is the kernel being built: where its instructions go, which bodies are open, and how it may fail.

    The machine code returns 0, or the number of the one among `faults` that stopped it, counted from 1.
    """

    def __init__(self, definition: ir.Function, caller: FrameType | None) -> None:
        self.builder = ir.IRBuilder(definition.append_basic_block())
        self.builder.branch(start := definition.append_basic_block())  # the first block holds the variables
        self.builder.position_at_end(start)
        self.faults: list[tuple[type[Exception], str]] = []
        #: One token for the kernel, and one for each loop and branch that the tracing is in.
        self.bodies = [object()]
        self._caller = caller

    @contextmanager
    def body(self, condition: ir.Value) -> Iterator[None]:
        """Make what is traced within run only if the condition holds."""
        self.bodies.append(token := object())
        with self.builder.if_then(condition):
            yield
        self.bodies.remove(token)  # a loop that Python has left early stays among them

    def fail_if(self, condition: ir.Value, error: type[Exception], what: str) -> None:
        """End the kernel if the condition holds, and have its call raise an error that names this line of it."""
        place = next(frame for frame in self.frames() if not frame.f_code.co_filename.startswith(_FOLDER))
        self.faults.append((error, f"{what}, in line {place.f_lineno} of {place.f_code.co_filename}."))
        with self.builder.if_then(condition, likely=False):
            self.builder.ret(self.builder.function.ftype.return_type(len(self.faults)))

    def frames(self) -> Iterator[FrameType]:
        """Yield the calls that Python is in, from the innermost to the kernel's own."""
        frame = inspect.currentframe()
        while frame is not None and (frame := frame.f_back) is not None and frame is not self._caller:
            yield frame


TRACE: ContextVar[Trace] = ContextVar("trace")


def builder() -> ir.IRBuilder:
    return TRACE.get().builder


def element_type(dtype: DType) -> ir.Type:
    """Return how an array's element lies in memory. A uint64 is refused, since no type of a kernel holds them all."""
    # By size and not by name: a long double is a float64 on Windows and Apple silicon.
    sizes = {"b": (1,), "i": (1, 2, 4, 8), "u": (1, 2, 4), "f": (4, 8)}
    if not dtype.isnative or dtype.itemsize not in sizes.get(dtype.kind, ()):
        raise TypeError(f"A kernel takes no array of {dtype}.")
    return (FLOAT if dtype.itemsize == 4 else DOUBLE) if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)


def is_vector(kind: ir.Type) -> bool:
    return isinstance(kind, ir.VectorType)


def element(kind: ir.Type) -> ir.Type:
    return kind.element if is_vector(kind) else kind


def is_float(kind: ir.Type) -> bool:
    return not isinstance(element(kind), ir.IntType)


def shaped_like(kind: ir.Type, other: ir.Type) -> ir.Type:
    """Return a vector of `kind` if `other` is a vector, and else `kind` itself."""
    return ir.VectorType(kind, LANES) if is_vector(other) else kind


def type_of(raw: Raw) -> ir.Type:
    if isinstance(raw, ir.Value):
        return raw.type
    return BOOL if isinstance(raw, bool) else LONG if isinstance(raw, int) else DOUBLE


def name_of(kind: ir.Type) -> str:
    return "a vector of " * is_vector(kind) + _NAMES.get(element(kind), str(element(kind)))


def common_type(*raws: Raw) -> ir.Type:
    """Return the type in which an operation on these operands is done. `Value` gives the rules."""
    kinds = [type_of(raw) for raw in raws]
    has_vector = any(map(is_vector, kinds))
    operands = tuple(
        (element(kind), not isinstance(raw, ir.Value) or (has_vector and kind in (LONG, DOUBLE)))
        for raw, kind in zip(raws, kinds, strict=True)
    )
    kind = _promoted(operands)
    if kind == LONG and has_vector and (LONG, False) not in operands:
        kind = INT
    return ir.VectorType(kind, LANES) if has_vector else kind


@cache
def _promoted(operands: tuple[tuple[ir.Type, bool], ...]) -> ir.Type:
    """Return NumPy's result type, for types that each stand for themselves or for a number of Python's."""
    dtypes = ((np.dtype(_NAMES[kind]), is_pythons) for kind, is_pythons in operands)
    name = np.result_type(*(dtype.type().item() if is_pythons else dtype for dtype, is_pythons in dtypes)).name
    return next(kind for kind in _NAMES if _NAMES[kind] == name)


def converted(raw: Raw, target: ir.Type, *, signed: bool = True, wraps: bool = False) -> ir.Value:
    """Convert to the `target` type, with one number repeated in every lane of a vector.

    Floats are rounded, but nothing else is lost in silence: a whole number must fit unless it `wraps`.
    """
    source, to = type_of(raw), element(target)
    kind = element(source)
    loses_fraction, loses_lanes = is_float(kind) and not is_float(to), is_vector(source) and not is_vector(target)
    if loses_fraction or loses_lanes or (to == BOOL and kind != BOOL):
        raise TypeError(f"A kernel has {name_of(source)} where it needs {name_of(target)}.")
    if not isinstance(raw, ir.Value):
        if not is_float(to) and kind != BOOL and not (wraps or -(2 ** (to.width - 1)) <= raw < 2 ** (to.width - 1)):
            raise OverflowError(f"{raw} does not fit into {name_of(target)}.")
        number = to(float(raw) if is_float(to) else int(raw))
        return target([number] * LANES) if is_vector(target) else number
    build, shaped, signed = builder(), shaped_like(to, source), signed and kind != BOOL
    if kind == to:
        pass
    elif is_float(kind):
        raw = (build.fpext if to == DOUBLE else build.fptrunc)(raw, shaped)
    elif is_float(to):
        raw = (build.sitofp if signed else build.uitofp)(raw, shaped)
    elif to.width > kind.width:
        raw = (build.sext if signed else build.zext)(raw, shaped)
    else:
        wide, raw = raw, build.trunc(raw, shaped)
        if not wraps:
            lost = build.icmp_signed("!=", build.sext(raw, source), wide)
            if is_vector(source):  # in any lane
                lost = build.icmp_unsigned("!=", build.bitcast(lost, ir.IntType(LANES)), ir.IntType(LANES)(0))
            TRACE.get().fail_if(lost, OverflowError, f"A number does not fit into {name_of(target)}")
    if is_vector(source) or not is_vector(target):
        return raw
    first = build.insert_element(target(ir.Undefined), raw, INT(0))
    return build.shuffle_vector(first, first, ir.VectorType(INT, LANES)(None))


def intrinsic(name: str, *arguments: ir.Value) -> ir.Value:
    """Call one of LLVM's own functions, whose result has the type of its first argument."""
    build, kind = builder(), arguments[0].type
    suffix = f"v{LANES}" * is_vector(kind) + element(kind).intrinsic_name
    signature = ir.FunctionType(kind, [argument.type for argument in arguments])
    return build.call(build.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=signature), arguments)
