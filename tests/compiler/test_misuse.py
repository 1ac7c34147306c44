"""What a kernel could only get wrong is refused while it is traced, or when its bounds are checked."""

import ast
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided

import napari_faith
from napari_faith.compiler import LANES, Variable, as_long_as, checking_bounds, kernel, set_bits, span, when


def counting_down(start):
    @kernel
    def count_down(a, out):
        n = start(a)
        for i in span(4):
            n -= a[i]
            out[i] = n

    count_down(np.array([1, 2, 3, 4, 100]), out := np.zeros(4, int))
    return out.tolist()


def test_a_variable_carries_its_value_into_the_next_round():
    assert counting_down(lambda _: Variable(100)) == [99, 97, 94, 90]


@pytest.mark.parametrize("start", [lambda _: 100, lambda a: a[4]])
def test_nothing_else_pretends_to(start):
    with pytest.raises(TypeError, match="The loop gives `n` a new value"):
        counting_down(start)


def replacing_a_variable(a):
    n = Variable(0)
    with as_long_as(lambda: a[0] > 0):
        n = n + 1
        a[0] -= n


def remembering_the_last(a):
    last = a[0]
    for bit in set_bits(a[1]):
        a[bit], last = last, a[bit]


def summing_in_a_list(a):
    sums = [a[0]]
    for i in span(4):
        sums[0] += a[i]
        a[i] = sums[0]


def moving_an_array(a):
    for _ in span(2):
        a = a.moved(1)
        a[0] = 1


def using_what_a_branch_made(a):
    with when(a[0] > 0):
        n = Variable(1)
    return n


def adding_a_fraction(_):
    n = Variable(0)
    n += 0.5


def leaving_a_loop(a):
    for i in span(4):
        a[i] = 1
        break


def branching_on_a_number(a):
    with when(a[0]):
        a[1] = 0


def branching_on_a_vector(a):
    with when(a.load(0) > 0):
        a[1] = 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (replacing_a_variable, "gives `n` a new value"),
        (remembering_the_last, "gives `last` a new value"),
        (summing_in_a_list, r"gives `sums\[0\]` a new value"),
        (moving_an_array, "gives `a` a new value"),
        (using_what_a_branch_made, "after the loop or branch that made it"),
        (adding_a_fraction, "has float64 where it needs int64"),
        (leaving_a_loop, "cannot be left early"),
        (branching_on_a_number, "has int64 where it needs bool"),
        (branching_on_a_vector, "has a vector of bool where it needs bool"),
        (lambda a: a[a[0] / 2], "has float64 where it needs int64"),
        (lambda a: a[a.load(0)], "has a vector of int64 where it needs int64"),
        (lambda a: a.load(0), "has a vector of int64 where it needs int64"),
        (lambda a: a.load(0).any(), "no `bits` for a vector of int64"),
        (lambda a: [a[i] for i in span(2.5)], "has float64 where it needs int64"),
        (lambda a: [a[i] for i in span(4, 0, -1)], "goes upwards"),
        (lambda a: sum(a), "not iterable"),
        (lambda a: a[0] // 2, "unsupported operand"),
    ],
)
def test_a_kernel_that_cannot_mean_what_it_says_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kernel(function)(np.ones(LANES, np.int64))


@pytest.mark.parametrize("array", [np.zeros(4, np.uint64), np.zeros(()), np.zeros(4, complex)])
def test_an_array_that_no_type_of_a_kernel_holds_is_refused(array):
    with pytest.raises(TypeError, match="A kernel takes no array"):
        kernel(lambda values: values[0])(array)


def early_exits(source):
    """The lines at which Python leaves a traced branch, which the tracing cannot tell from its end."""
    return [
        inner.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.With) and any(word in ast.unparse(node.items[0]) for word in ("when(", "as_long_as("))
        for inner in ast.walk(node)
        if isinstance(inner, ast.Return | ast.Break | ast.Continue)
    ]


def test_none_of_our_kernels_leaves_a_branch_early():
    assert early_exits("def f(a):\n    with when(a > 0):\n        return 1") == [3]
    sources = {path: path.read_text("utf-8") for path in Path(napari_faith.__file__).parent.rglob("*.py")}
    assert {path: lines for path, source in sources.items() if (lines := early_exits(source))} == {}


#: How many bytes each access takes of a uint16 array.
ACCESSES = [
    (lambda a, i: a[i], 2, "read"),
    (lambda a, i: a.moved(i + 5)[-5], 2, "read"),
    (lambda a, i: (a.load(i) > 0).any(), 2 * LANES, "read"),
    (lambda a, i: a.word(i), 8, "read"),
    (lambda a, i: a.__setitem__(i, 1), 2, "write"),
    (lambda a, i: a.store(i, 1), 2 * LANES, "write"),
    (lambda a, i: a.set_word(i, i), 8, "write"),
]


@pytest.mark.parametrize(("access", "size", "kind"), ACCESSES)
def test_a_checked_kernel_reaches_all_of_a_views_memory_and_not_a_byte_more(access, size, kind):
    memory, reach = np.zeros(100, np.uint16), kernel(access)
    last = 100 - 20 - size // 2
    with checking_bounds(), ThreadPoolExecutor(1) as pool:
        for view in (memory[20:30], as_strided(memory[20:], (3,), (2,))):
            reach(view, -20), reach(view, last)
            memory[:] = 0
            for index in (-21, last + 1, 2**40):
                with pytest.raises(IndexError, match=rf"would {kind} outside .* in line \d+ of .*test_misuse"):
                    pool.submit(reach, view, index).result()
            assert not memory.any()


def test_a_checked_kernel_writes_to_no_read_only_array():
    values = np.arange(4)
    values.flags.writeable = False
    with checking_bounds():
        assert kernel(lambda a: a[3])(values) == 3
        with pytest.raises(IndexError, match="would write"):
            kernel(lambda a: a.__setitem__(3, 0))(values)
