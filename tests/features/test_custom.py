import os
import pickle
import statistics
import subprocess
import sys
from functools import partial
from importlib.metadata import EntryPoint

import dask.array as da
import numpy as np
import pytest

import napari_faith as faith
from napari_faith.errors import FaithError, FaithWarning
from napari_faith.features import custom, custom_among, describe, feature_names
from tests.features import reference
from tests.model.models import model_of, noisy

pytestmark = pytest.mark.usefixtures("own_features")


def lopsided(window):
    """Tells the axes and their directions apart, and spoils the window for whoever shares it."""
    value = window[0, 1, 1] + 2 * window[1, -1, 1] - 3 * window[1, 1, 0]
    window[:] = 0
    return value


def in_python(window):
    return statistics.median(window.ravel().tolist())


def expected(function, scan, model):
    windows = reference.windows(np.where(np.isnan(scan), model.space.floor, scan), model.space)
    return np.reshape([function(window.astype(float)) for window in windows], scan.shape)


def digest(function):
    faith.register_feature("own", function)
    return model_of({"own": 1.0}).fingerprint


@pytest.mark.parametrize("function", [lopsided, np.ptp])
def test_a_compiled_feature_sees_the_scans_own_values_everywhere(function):
    faith.register_feature("own", function)
    scan = noisy((4, 6, 9)).astype(">f4")
    scan[1, 2, 3] = np.nan
    for options in ({}, {"dark": True, "aspect": (2.0, 1.0, 1.0)}):
        model = model_of({"own": -0.25, "bias": 3.0}, **options)
        values = expected(function, scan, model)
        found = model.space.features(reference.windows(scan, model.space), ["bias", "own"], model.custom)
        np.testing.assert_allclose(found[:, 1], values.ravel())
        np.testing.assert_allclose(model.threshold_map(scan), 103 - 0.25 * values, atol=1e-3)
        np.testing.assert_array_equal(model.apply(da.from_array(scan, 3)).compute(), model.apply(scan))


def test_what_numba_cannot_compile_runs_with_a_warning():
    faith.register_feature("own", in_python)
    scan, model = noisy((3, 4, 5)), model_of({"own": 0.1})
    with pytest.warns(FaithWarning, match="'own'.*slowly"):
        found = model.threshold_map(scan)
    np.testing.assert_allclose(found, 100 + 0.1 * expected(in_python, scan, model), atol=1e-3)


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("method", ["guided", "paper"])
def test_training_uses_it(method):
    faith.register_feature("own", partial(lambda w, k: w[k, k, k] - w[k, k, 0], k=1))
    scan = noisy((7, 9, 20)) / 20
    scan[:, :, 6] += 60
    scan[:, :, 14:] += 150
    model = faith.train(scan, [[3, 2, 6], [4, 6, 6]], threshold=100, size=3, method=method, features=["own"])
    assert model.weights["own"] < 0
    mask = model.apply(scan)[1:-1, 1:-1]
    assert mask[..., 6].all()
    assert not mask[..., :5].any()


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_result_that_is_not_finite_counts_as_zero(value):
    faith.register_feature("own", partial(lambda window, value: value, value=value))
    assert (model_of({"own": 1.0}).threshold_map(noisy((2, 2, 2))) == 100).all()


@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize(
    "function",
    [lambda w: w[9, 9, 9], lambda w: w, lambda w: None, lambda: 1],
    ids=["outside the window", "an array", "nothing", "no argument"],
)
def test_a_faulty_feature_is_named(function):
    faith.register_feature("own", function)
    with pytest.raises(FaithError, match="'own' failed"):
        model_of({"own": 1.0}).apply(noisy((2, 2, 2)))


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("ridge", np.ptp, "built-in"),
        ("a,b", np.ptp, "no comma"),
        (" a", np.ptp, "no space"),
        ("", np.ptp, "name is text"),
        (np.ptp, "own", "name is text"),
        ("own", 3, "must be a function"),
    ],
)
def test_a_bad_registration_is_refused(name, function, message):
    with pytest.raises(FaithError, match=message):
        faith.register_feature(name, function)
    assert not custom.registered()


def test_it_is_listed_and_described():
    faith.register_feature("own", np.ptp, description="range")
    assert (feature_names()[-1], describe("own")) == ("own", "range")
    with pytest.raises(FaithError, match=r"Unknown feature 'onw'.*ridge.*own"):
        custom_among(["own", "onw"])


def test_installed_packages_offer_features_and_a_broken_one_stops_no_other(monkeypatch):
    offers = {"broken": "no_such_module:f", "ridge": "numpy:ptp", "number": "math:pi", "own": "numpy:ptp"}
    entries = [EntryPoint(name, value, custom.ENTRY_POINTS) for name, value in offers.items()]
    monkeypatch.setattr(custom, "entry_points", lambda group: [e for e in entries if e.group == group])
    with pytest.warns(FaithWarning, match="could not be loaded") as warned:
        assert {name: feature.function for name, feature in custom.registered().items()} == {"own": np.ptp}
    assert len(warned) == 3


SCRIPT = """
import functools, numba, numpy as np
GAIN, KERNEL, OPTIONS = 2, np.arange(2000.0), {"shift": [3]}
@numba.njit
def compiled(w): return w.min() * 4
def helper(w, depth=5): return helper(w, depth - 1) if depth else w.max()
class Scaled:
    def __init__(self, by): self.by = by
    def __call__(self, w): return w.sum() * self.by + 1
def make(offset, scaled=Scaled(6)):
    def feature(w, power, *, floor=7):
        parts = [GAIN * x + 8 for x in w.ravel() if x not in {"a", "b", "c"}]
        shift = offset + KERNEL[0] + OPTIONS["shift"][0]
        return sum(parts) ** power + shift + helper(w) + compiled(w) + scaled(w)
    return feature
own = functools.partial(make(9), power=10)
"""


def script_feature(text):
    names = {"__name__": "__main__"}
    exec(text, names)
    return names["own"]


@pytest.mark.parametrize(
    "edit",
    [
        ("= 2,", "= 20,"),
        ("np.arange(2000.0)", "np.arange(2000.0) * (np.arange(2000) != 1000)"),
        ("[3]", "[30]"),
        ("* 4", "* 40"),
        ("w.max()", "w.std()"),
        ("depth=5", "depth=50"),
        ("by + 1", "by - 1"),
        ("(6)", "(60)"),
        ("=7", "=70"),
        ("+ 8", "+ 80"),
        ("(9)", "(90)"),
        ("=10", "=100"),
    ],
    ids=lambda edit: edit[1],
)
def test_any_edit_changes_the_fingerprint_so_that_no_stale_block_is_reused(edit):
    first, again, edited = (digest(script_feature(text)) for text in (SCRIPT, SCRIPT, SCRIPT.replace(*edit)))
    assert first == again != edited


def test_a_worker_needs_no_script_and_a_later_run_finds_the_same_fingerprint():
    faith.register_feature("own", lopsided)
    model, scan = model_of({"own": 0.1}), noisy((3, 4, 5))
    worker = f"""
import pickle, sys
from napari_faith.features.custom import CustomFeature
model, scan = pickle.load(sys.stdin.buffer)
assert "tests" not in sys.modules
{SCRIPT}
pickle.dump((model.apply(scan), model.fingerprint, CustomFeature("", own, "").digest), sys.stdout.buffer)
"""
    answer = subprocess.check_output(
        [sys.executable, "-P", "-c", worker],
        input=pickle.dumps((model, scan)),
        env=os.environ | {"PYTHONHASHSEED": "1"},
    )
    mask, fingerprint, script_digest = pickle.loads(answer)
    np.testing.assert_array_equal(mask, model.apply(scan))
    assert fingerprint == model.fingerprint
    assert script_digest == custom.CustomFeature("", script_feature(SCRIPT), "").digest
