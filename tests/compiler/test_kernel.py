"""Traced kernels, against NumPy."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from napari_faith import compiler
from napari_faith.compiler import (
    LANES,
    Variable,
    as_long_as,
    kernel,
    machine,
    permuted,
    set_bits,
    span,
    transposed,
    when,
)

FORMULAS = {
    "arithmetic": lambda a, b, _: (2 - a) * b + a / (b * b + 1) - 3 * b,
    "a product less a product": lambda a, b, _: a * b - b * b,
    "extremes": lambda a, b, xp: xp.maximum(xp.minimum(a, b), -0.5),
    "a root": lambda a, b, xp: xp.sqrt(abs(a)) + -b,
    "a choice": lambda a, b, xp: xp.where((a < b) & ~(a >= 0.3) | (b == 1), a, 7),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_gives_numpys_values_and_the_same_bits_in_every_lane(name):
    @kernel
    def apply(a, b, out):
        for i in span(0, a.shape[0], LANES):
            out.store(i, FORMULAS[name](a.load(i), b.load(i), compiler))

    a, b = np.random.default_rng(0).normal(size=(2, 4 * LANES + 3)).astype(np.float32)
    first, shifted = np.empty((2, 4 * LANES), np.float32)
    apply(a[:-3], b[:-3], first)
    apply(a[3:], b[3:], shifted)
    np.testing.assert_allclose(first, FORMULAS[name](a, b, np)[:-3], atol=2e-6)
    np.testing.assert_array_equal(first[3:], shifted[:-3])


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4", "f4", "f8"])
def test_each_type_is_read_with_its_sign(dtype):
    @kernel
    def halve(values, one_by_one, at_once):
        for i in span(LANES):
            one_by_one[i] = values[i] * 0.5
        at_once.store(0, values.load(0) * 0.5)

    values, halves = (np.arange(LANES) * 9 - 40).astype(dtype), np.empty((2, LANES))
    halve(values, *halves)
    np.testing.assert_array_equal(halves, [values / 2] * 2)


def test_loops_branches_and_a_view_with_its_halo():
    class Limits(NamedTuple):
        low: float
        high: int

    @kernel
    def count(view, limits):
        total, z = Variable(0), Variable(-1)
        with as_long_as(lambda: z <= view.shape[0]):
            for x in span(-1, view.shape[1] + 1):
                with when((view[z, x] > limits.low) & (view[z, x] < limits.high)):
                    total += 1
            z += 1
        return total

    values = np.random.default_rng(0).normal(size=(9, 30))
    around = values[1:8, 4:21]
    assert count(values[2:7, 5:20], Limits(-0.5, 1)) == ((around > -0.5) & (around < 1)).sum()


def test_permuting():
    reorder, rng = (
        kernel(lambda values, order: values.store(0, permuted(values.load(0), order.load(0)))),
        np.random.default_rng(0),
    )
    values, order = rng.normal(size=LANES).astype(np.float32), rng.integers(-40, 40, LANES, np.int32)
    reorder(reordered := values.copy(), order)
    np.testing.assert_array_equal(reordered, values[order % LANES])


def test_bits_and_transposing():
    @kernel
    def turn(square, lanes):
        for i, column in enumerate(transposed([square.load((row, 0)) for row in range(LANES)])):
            square.store((i, 0), column)
        for lane in set_bits((square.load(0) > 0).bits()):
            lanes[lane] = True

    square = np.random.default_rng(0).normal(size=(LANES, LANES)).astype(np.float32)
    turn(turned := square.copy(), lanes := np.zeros(LANES, bool))
    np.testing.assert_array_equal(turned, square.T)
    np.testing.assert_array_equal(lanes, square[:, 0] > 0)


def test_it_is_compiled_once_for_each_type_and_constant(monkeypatch):
    loaded, load, together = [], machine.load, threading.Barrier(4)
    monkeypatch.setattr(machine, "load", lambda module: loaded.append(module) or load(module))

    @kernel
    def scaled(values, *, factor):
        return values[0] * factor

    def call(number):
        together.wait()
        return scaled(np.array([number]), factor=2)

    with ThreadPoolExecutor(4) as pool:
        assert (list(pool.map(call, range(4))), len(loaded)) == ([0, 2, 4, 6], 1)
    assert (scaled(np.array([5]), factor=3), scaled(np.array([5.0]), factor=3), len(loaded)) == (15, 15, 3)


@pytest.mark.parametrize("array", [np.zeros(8)[::2], np.zeros((4, 4)).T, np.zeros(4, ">f4"), np.zeros(4, "f2")])
def test_an_array_that_would_be_misread_is_refused(array):
    with pytest.raises(TypeError, match="A kernel takes no array"):
        kernel(lambda values: values[0])(array)


def test_pythons_own_if_on_a_traced_value_is_refused():
    with pytest.raises(TypeError, match="Use `when` or `where`"):
        kernel(lambda value: 1 if value > 0 else 2)(3)


def test_only_opaque_pointers_are_written(monkeypatch):
    """llvmlite's typed ones are deprecated. Until they go, it gives one to each variable by itself."""
    texts, load = [], machine.load
    monkeypatch.setattr("llvmlite.ir.types.ir_layer_typed_pointers_enabled", True, raising=False)
    monkeypatch.setattr(machine, "load", lambda module: texts.append(str(module)) or load(module))

    @kernel
    def touch(values):
        values.moved(1).store(0, values.load(0) + values[0])
        values.set_word(0, values.word(1))

    touch(np.zeros(2 * LANES, np.float32))
    assert "ptr" in texts[0]
    assert not re.search(r"[\w>]\*", texts[0])


def test_a_prefetch_may_lie_anywhere():
    @kernel
    def first(values):
        for far in (-(2**40), 1, 2**40):
            values.prefetch(far)
        return values[0]

    with compiler.checking_bounds():
        assert first(np.array([5])) == 5
