import ast
import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from napari_faith.system.npy import array_from
from tools.run import ROOT

VALUES = np.arange(24).reshape(2, 3, 4)


def saved(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "array", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4"), VALUES > 5, VALUES[:0], np.array(7)]
)
def test_it_reads_what_numpy_saved(array):
    read = array_from(saved(array))
    assert (read.dtype, read.shape, read.tolist()) == (array.dtype, array.shape, array.tolist())
    assert read.flags.writeable


def test_no_two_threads_parse_a_header_at_once(monkeypatch):
    """Python 3.11.7 keeps one count of the depth for all threads, and then raises SystemError."""
    parsing, counts, parse = [], [], ast.parse

    def slowly(*arguments, **options):
        parsing.append(None)
        time.sleep(0.002)
        counts.append(len(parsing))
        parsing.pop()
        return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", slowly)
    with ThreadPoolExecutor(4) as pool:
        assert [read.sum() for read in pool.map(array_from, [saved(VALUES)] * 8)] == [276] * 8
    assert counts == [1] * 8


def test_nothing_else_has_numpy_read_a_header():
    sources = {
        path.name: path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py") if path.parent.name != "system"
    }
    assert [name for name, text in sources.items() if "np.load(" in text or "read_array" in text] == []
