"""Generated expressions over every operator and type: each gives NumPy's result, or is refused where NumPy refuses."""

import operator
import random

import numpy as np
import pytest

from napari_faith import compiler
from napari_faith.compiler import LANES, Variable, kernel, span

TYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]
CONSTANTS = [True, 0, 1, -3, 31, 64, 2**31, -(2**40), 0.5, -0.0, -7.25, 1e30, np.int64(5), np.float32(0.1)]
NAMES = "add sub mul truediv and_ or_ xor lshift rshift".split()  # noqa: SIM905
COUNT = 4 * LANES


def whole(values, is_vector):
    to = np.int32 if is_vector else np.int64
    if values.dtype.kind != "f":
        return values.astype(to) if values.dtype == bool else values
    return np.where(np.abs(values) < -float(np.iinfo(to).min), values, np.iinfo(to).min).astype(to)


#: For each operation: how many operands it has, and how a kernel and NumPy write it.
OPERATIONS = {
    **{name: (2, *[getattr(operator, name)] * 2) for name in (*NAMES, "lt", "le", "gt", "ge", "eq", "ne")},
    **{name: (1, *[getattr(operator, name)] * 2) for name in ("neg", "invert", "abs")},
    "sqrt": (1, compiler.sqrt, np.sqrt),
    "minimum": (2, compiler.minimum, lambda a, b: np.where(a < b, a, b)),
    "maximum": (2, compiler.maximum, lambda a, b: np.where(a > b, a, b)),
    "where": (3, compiler.where, np.where),
    "single": (1, compiler.Value.single, lambda a: a.astype(np.float32)),
    "whole": (1, compiler.Value.whole, whole),
}


def numbers(dtype, rng):
    """Small ones, the extremes of the type, and any."""
    if (dtype := np.dtype(dtype)).kind == "b":
        return rng.random(COUNT) < 0.5
    if dtype.kind == "f":
        odd = [0.0, -0.0, np.inf, -np.inf, np.nan, 2.0**31, -(2.0**63), 1e-30]
        return rng.permutation([*odd, *rng.normal(size=COUNT - 8) * 10.0 ** rng.integers(0, 4, COUNT - 8)]).astype(
            dtype
        )
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    small, wide = rng.integers(max(least, -4), 70, COUNT // 2), rng.integers(least, most, COUNT // 2 - 3)
    return rng.permutation([least, most, 0, *small, *wide]).astype(dtype)


def as_read(values, is_vector):
    if values.dtype.kind not in "iu":
        return values
    return values.astype(np.int32 if is_vector and np.can_cast(values.dtype, np.int32) else np.int64)


def by_numpy(name, operands, is_vector):
    """The result, or None where NumPy refuses, or makes a type that a kernel lacks."""
    operands = [one.item() if isinstance(one, np.generic) else one for one in operands]
    arrays = [one for one in operands if isinstance(one, np.ndarray)]
    if name == "where" and operands[0].dtype != bool:
        return None
    kind = np.result_type(*operands)
    if is_vector and kind == np.int64 and all(one.dtype != np.int64 for one in arrays):
        kind = np.dtype(np.int32)
    if kind.kind == "i" and any(
        not np.iinfo(kind).min <= one <= np.iinfo(kind).max for one in operands if np.isscalar(one)
    ):
        return None
    operands = [one if name == "where" and i == 0 else np.asarray(one).astype(kind) for i, one in enumerate(operands)]
    try:
        result = OPERATIONS[name][2](*operands, *[is_vector] * (name == "whole"))
    except TypeError:
        return None
    return None if result.dtype in (np.int8, np.float16) else result


def generated(seed, inputs, is_vector):
    """Steps of an operation and its operands, which are constants, or the numbers of inputs and of earlier results."""
    choose, results, steps = random.Random(seed), [as_read(one, is_vector) for one in inputs], []
    for name in choose.sample([*OPERATIONS] * 6, 6 * len(OPERATIONS)):
        count = OPERATIONS[name][0]
        known = [number for number, result in enumerate(results) if result is not None]
        sources = [(choose.choice(known if choose.random() < 0.5 else known[: len(inputs)]),) for _ in range(count)]
        if name == "where" and choose.random() < 0.8:
            sources[0] = (choose.choice([number for number in known if results[number].dtype == bool]),)
        if count > 1 and choose.random() < 0.4:
            sources[choose.randrange(name == "where", count)] = choose.choice(CONSTANTS)
        steps.append((name, sources))
        results.append(by_numpy(name, picked(sources, results), is_vector))
    return steps, results


def picked(sources, results):
    return [results[source[0]] if isinstance(source, tuple) else source for source in sources]


def assert_same(found, right, label):
    np.testing.assert_array_equal(found, right, err_msg=label)
    assert np.array_equal(np.signbit(found[found == 0]), np.signbit(right[found == 0])), label


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_generated_expressions_give_numpys_values_and_types(seed, is_vector):
    """Each step is checked on the operands that the kernel had, so that no rounding is passed on."""
    rng = np.random.default_rng(seed)
    inputs = tuple(numbers(dtype, rng) for dtype in TYPES)
    with np.errstate(all="ignore"):
        steps, expected = generated(seed, inputs, is_vector)
    # The widest of each kind, so that a result in too narrow or too wide a type shows.
    outputs = tuple(np.zeros(COUNT, "f8" if one is not None and one.dtype.kind == "f" else "i8") for one in expected)

    @kernel
    def evaluate(inputs, outputs):
        for i in span(0, COUNT, LANES if is_vector else 1):
            results = [one.load(i) if is_vector else one[i] for one in inputs]
            for (name, sources), right in zip(steps, expected[len(inputs) :], strict=True):
                if right is None:
                    with pytest.raises((TypeError, OverflowError)):
                        OPERATIONS[name][1](*picked(sources, results))
                results.append(None if right is None else OPERATIONS[name][1](*picked(sources, results)))
            for result, output in zip(results, outputs, strict=True):
                if result is not None:
                    (output.store if is_vector else output.__setitem__)(i, result)

    evaluate(inputs, outputs)
    found = [None if right is None else one.astype(right.dtype) for one, right in zip(outputs, expected, strict=True)]
    for output, right in zip(outputs, expected[: len(inputs)], strict=False):
        assert_same(output, right.astype(output.dtype), "as read")
    products = {number for number, (name, _) in enumerate(steps, len(inputs)) if name == "mul"}
    for number, (name, sources) in enumerate(steps, len(inputs)):
        if found[number] is None:
            continue
        with np.errstate(all="ignore"):
            right = by_numpy(name, operands := picked(sources, found), is_vector)
            if right.dtype.kind == "f" and name in ("add", "sub") and any((n,) in sources for n in products):
                scale = np.abs(np.float64(operands[0])) + np.abs(np.float64(operands[1]))
                is_off = np.abs(outputs[number] - right) > 2 * np.finfo(right.dtype).eps * scale + 1e-44
                assert not (is_off & np.isfinite(right)).any(), (name, sources)
            else:
                assert_same(outputs[number], right.astype(outputs[number].dtype), f"{name} of {operands}")


@pytest.mark.parametrize("dtype", ["?", "i8", "f4", "f8"])
@pytest.mark.parametrize("name", NAMES)
def test_a_variable_changes_in_place_as_an_array_does(name, dtype):
    change, rng = getattr(operator, f"i{name.rstrip('_')}"), np.random.default_rng(0)
    start = np.array([100]).astype(dtype)

    @kernel
    def accumulate(start, values, out):
        total = Variable(start[0])
        for i in span(values.shape[0]):
            total = change(total, values[i])
            out[i] = total

    for values in (rng.random(6) < 0.5, rng.integers(1, 4, 6), rng.integers(1, 9, 6) / 2):
        total, out = start.copy(), np.zeros(6, dtype)
        try:
            with np.errstate(all="ignore"):
                right = [change(total, values[i : i + 1])[0] for i in range(6)]
        except TypeError:
            with pytest.raises(TypeError, match="A kernel has"):
                accumulate(start, values, out)
        else:
            accumulate(start, values, out)
            np.testing.assert_array_equal(out, right)


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("source", TYPES)
def test_storing_converts_as_astype_does_but_drops_no_fraction(source, is_vector):
    @kernel
    def copy(values, outs):
        for i in span(0, COUNT, LANES if is_vector else 1):
            for out in outs:
                out.store(i, values.load(i)) if is_vector else out.__setitem__(i, values[i])

    values = numbers(source, np.random.default_rng(1))
    refused = [dtype for dtype in TYPES if values.dtype.kind == "f" and np.dtype(dtype).kind in "iu"]
    copy(values, outs := tuple(np.zeros(COUNT, dtype) for dtype in TYPES if dtype not in refused))
    for out in outs:
        assert out.tobytes() == values.astype(out.dtype).tobytes(), out.dtype
    for dtype in refused:
        with pytest.raises(TypeError, match="where it needs"):
            copy(values, (np.zeros(COUNT, dtype),))


@pytest.mark.parametrize("dtype", ["?", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("number", [7, 2.5])
def test_one_number_beside_a_vector_counts_as_one_of_pythons(dtype, number):
    @kernel
    def scale(values, factor, out):
        out.store(0, values.load(0) * factor)

    values = numbers(dtype, np.random.default_rng(2))[:LANES]
    scale(values, number, out := np.zeros(LANES))
    np.testing.assert_array_equal(out, values * number)


def test_a_number_that_does_not_fit_its_lanes_or_a_register_is_refused():
    shift = kernel(lambda values, by: values.store(0, values.load(0) + by))
    shift(values := np.zeros(LANES, np.int32), 2**31 - 1)
    with pytest.raises(OverflowError, match=r"does not fit into a vector of int32, in line \d+ of .*test_operators"):
        shift(values, 2**31)
    with pytest.raises(OverflowError, match="does not fit into int64"):
        shift(values, 2**63)
    assert (values == 2**31 - 1).all()


def test_arguments_constants_and_results_keep_their_kind():
    assert [kernel(lambda a: a / 2)(3), kernel(lambda a: ~a)(True), kernel(lambda a: a + 1)(np.uint8(255))] == [
        1.5,
        0,
        256,
    ]
    plus = kernel(lambda a, *, b: a + b)
    assert [plus(2**53, b=1), plus(2**53, b=1.0)] == [2**53 + 1, 2**53]
    with pytest.raises(TypeError):
        plus("3", b=1)
