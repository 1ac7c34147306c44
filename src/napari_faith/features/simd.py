"""A float32 vector as wide as the CPU's registers, for use inside numba kernels.

Kernels written with it read like scalar code, yet never depend on LLVM's auto-vectoriser, which gives up on
loops over taps and prefers half the width on many CPUs. There is no scalar remainder loop either, so a voxel
meets the very same instructions wherever its block starts.

`load` and `store` index an array's memory as if it were flat, and check no bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

#: Writes the instructions of an operation.
Emit = Callable[..., ir.Value]
#: What numba asks of an intrinsic: its types, and its instructions.
Typed = tuple[Signature, Emit]


def _lanes() -> int:
    # Follows numba's own choice of target, by which it also keys its cache.
    target = config.CPU_FEATURES
    if target is None:
        target = binding.get_host_cpu_features().flatten()
    return 16 if "+avx512f" in target else 8


LANES = _lanes()

_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"faith_float32x{LANES}")


_vector = VectorType()


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _operands(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> list[ir.Value]:
    """The arguments as vectors: a scalar is repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _vector:
            scalar = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        vectors.append(value)
    return vectors


def _unary(emit: Emit) -> Any:
    def typer(_: object, a: types.Type) -> Typed:
        return _vector(a), lambda *call: emit(call[1], *_operands(*call))

    return intrinsic(typer)


def _binary(emit: Emit, result: types.Type = _vector) -> Any:
    def typer(_: object, a: types.Type, b: types.Type) -> Typed:
        return result(a, b), lambda *call: emit(call[1], *_operands(*call))

    return intrinsic(typer)


def _llvm(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{LANES}f32"), [a])

    return emit


def _any_below(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


splat = _unary(lambda _, a: a)
sqrt = _unary(_llvm("llvm.sqrt"))
absolute = _unary(_llvm("llvm.fabs"))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
any_below = _binary(_any_below, types.boolean)


def _define(python_operator: Callable[..., object], instruction: str) -> None:
    # "contract" lets a product and a sum fuse; nothing may be reordered.
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def select(a: types.Type, b: types.Type) -> Callable[..., object] | None:
        def implementation(a: types.Type, b: types.Type) -> object:  # numba wants the same annotations
            return apply(a, b)

        return implementation if _vector in (a, b) else None

    overload(python_operator)(select)


for _operator, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_operator, _instruction)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _load(_: object, array: types.Type, index: types.Type) -> Typed:
    return _vector(array, types.intp), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


def _store(_: object, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _vector), emit


load = intrinsic(_load)
store = intrinsic(_store)
