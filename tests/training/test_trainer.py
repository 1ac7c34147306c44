import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import napari_faith as faith
from napari_faith.inputs.settings import Settings
from napari_faith.model import ModelCore
from napari_faith.training import Trainer
from napari_faith.training.sampling import scan_sample

INCLUDE, EXCLUDE = np.array([[6, 8, 10], [9, 15, 10], [20, 30, 10]]), np.array([[8, 12, 20]])


@pytest.fixture(scope="module")
def scan():
    """A faint wall at x = 10, a lump that is not wanted, a faint fibre at y = x = 33, and bone from x = 40."""
    grey = np.random.default_rng(0).normal(100, 5, (32, 40, 48))
    grey[..., 10] += 200
    grey[3:13, 7:17, 16:25] += 260
    grey[:, 33, 33] += 200
    grey[..., 40:] += 900
    return grey.round()


@pytest.fixture(params=["whole", "sampled"])
def _reading(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(scan_sample, "WHOLE_VOXELS", 10_000)
        monkeypatch.setattr(scan_sample, "_BLOCK_VOXELS", 20**3)


@pytest.mark.usefixtures("_reading")
def test_what_a_trainer_keeps_never_changes_a_model(scan):
    trainer = Trainer(scan)
    for settings in (Settings(450), Settings(500, size=11), Settings(500, reach=9), Settings(500, dark=True)):
        trainer.fit(INCLUDE[::-1] + 1, None, settings)
    for options in ({}, {"reach": 9}):
        kept = trainer.fit(INCLUDE, EXCLUDE, Settings(500, **options))
        assert kept.to_dict() == faith.train(scan, INCLUDE, EXCLUDE, 500, **options).to_dict()


@pytest.mark.usefixtures("_reading")
@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("dtype", ["<u2", ">u2", ">i2", "i4", "u8", "f2", ">f4", "f8"])
def test_every_type_of_scan_finds_the_wall(scan, dtype, method):
    grey = scan.astype(dtype)
    mask = faith.train(grey, INCLUDE, EXCLUDE, 500, method=method).apply(grey)
    assert mask[2:-2, 2:-2, 10].mean() > 0.9
    assert not mask[..., :8].any()


@pytest.mark.parametrize("seeds", [(), ([], []), (None, np.empty((0, 3)))])
@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("dark", [False, True])
def test_no_seeds_give_the_plain_threshold(scan, seeds, method, dark):
    model = faith.train(scan, *seeds, threshold=300, method=method, dark=dark)
    np.testing.assert_array_equal(model.apply(scan), scan <= 300 if dark else scan >= 300)
    assert (model.threshold_map(scan) == 300).all()
    assert model.unmet == ()


def test_a_lazy_scan_gives_the_same_model(scan):
    lazy = faith.train(da.from_array(scan, (5, 16, 16)), INCLUDE, EXCLUDE, 500)
    assert lazy.to_dict() == faith.train(scan, INCLUDE, EXCLUDE, 500).to_dict()


def test_a_huge_scan_is_only_sampled(scan):
    class Tiled:
        shape, dtype, voxels = (20_000,) * 3, np.dtype("u2"), 0

        def __getitem__(self, region):
            part = scan[np.ix_(*(np.arange(s.start, s.stop) % n for s, n in zip(region, scan.shape, strict=True)))]
            self.voxels += part.size
            return part.astype(self.dtype)

    huge = Tiled()
    model = faith.train(huge, INCLUDE + 4800, EXCLUDE + 4800, 500)
    assert huge.voxels < 1e8
    assert model.apply(scan)[..., 10].mean() > 0.9


def test_a_single_image_is_a_scan_of_one_slice(scan):
    mask = faith.train(scan[6:7], [[0, 8, 10], [0, 30, 10]], threshold=500).apply(scan[6:7])
    assert mask[..., 10].mean() > 0.9
    assert not mask[..., 12:32].any()


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_seed_on_a_voxel_without_a_value_is_reported_and_ignored(scan, value):
    grey = scan.copy()
    grey[25, 5, 30] = value
    model = faith.train(grey, [*INCLUDE, (25, 5, 30)], EXCLUDE, 500, size=5)
    assert model.unmet == ((25, 5, 30),)
    assert model.weights == faith.train(grey, INCLUDE, EXCLUDE, 500, size=5).weights


@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("seed", range(12))
def test_any_small_scan_and_seeds_give_a_finite_model_that_tells_the_truth(seed, method):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 5, 14], 3)
    grey = rng.integers(0, rng.choice([1, 2, 1000]), shape).astype(rng.choice(["u2", "f4"]))
    include, exclude = (rng.integers(0, shape, (n, 3)) for n in rng.permutation([1, rng.integers(0, 6)]))
    options = {"dark": seed % 3 == 0, "method": method, "reach": [None, 2][seed % 2]}
    model = faith.train(grey, include, exclude, float(rng.choice(grey.ravel())), **options)
    mask = model.apply(grey)
    assert np.isfinite(model.threshold_map(grey)).all()
    wrong = {tuple(s) for s in include if not mask[*s]} | {tuple(s) for s in exclude if mask[*s]}
    assert set(model.unmet + model.snapped) == wrong


def test_a_model_confined_to_a_box_adapts_there_alone(scan):
    model = faith.train(scan, INCLUDE, EXCLUDE, 500, boxes=[((0, 16), (0, 20), (0, 30))])
    added = model.apply(scan) & (scan < 500)
    assert added[:16, :20, 10].mean() > 0.9
    assert added.sum() == added[:16, :20].sum()
    assert model.unmet == ((20, 30, 10),)


def test_the_suggestion_is_a_structure_that_nobody_clicked(scan):
    trainer = Trainer(scan)
    z, y, x = trainer.suggest(trainer.fit(INCLUDE, EXCLUDE, Settings(500)))
    assert 150 < scan[z, y, x] < 500
    assert np.abs(np.r_[INCLUDE, EXCLUDE] - (z, y, x)).max(axis=1).min() > 1


def test_there_is_a_suggestion_before_the_first_seed(scan):
    assert scan[Trainer(scan).suggest(ModelCore.plain(500))] > 150


def test_the_automatic_threshold_ignores_padding_and_metal(scan):
    grey = np.pad(scan, 20, constant_values=-3024).astype(np.int16)
    grey[30, 30, 30] = 30_000
    assert 250 < Trainer(grey).automatic_threshold() < 990


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"include": [], "exclude": None, "threshold": 1e5}, "outside the scan's range"),
        ({"include": [[32, 0, 0]]}, "outside the volume"),
        ({"exclude": [[0, np.nan, 0]]}, "exclude seed"),
        ({"include": [[1, 2]]}, r"\(n, 3\)"),
        ({"include": np.zeros((10_001, 3))}, "limit"),
        ({"threshold": None}, "finite number"),
        ({"threshold": 1e5}, "outside the scan's range"),
        ({"size": 4}, "odd"),
        ({"features": ["wall"]}, "'wall'"),
        ({"volume": np.zeros((4, 4))}, "three axes"),
        ({"volume": np.full((32, 40, 48), np.nan)}, "no finite"),
    ],
)
@pytest.mark.usefixtures("_reading")
def test_bad_input_is_named(scan, change, message):
    with pytest.raises(ValueError, match=message):
        faith.train(**{"volume": scan, "include": INCLUDE, "exclude": EXCLUDE, "threshold": 500} | change)


WARMED_UP = """
import sys
import tifffile
import napari_faith as faith
from napari_faith.compiler import machine
from napari_faith.training.trainer import warm_up

warm_up()
machine.load = None
scan, model = tifffile.imread(sys.argv[1]), faith.load_model(sys.argv[2])
faith.train(scan, model.include, model.exclude, threshold=model.threshold).apply(scan)
"""


def test_after_the_warm_up_the_demo_compiles_nothing(demo_folder):
    subprocess.run([sys.executable, "-c", WARMED_UP, demo_folder / "scan.tif", demo_folder / "model.json"], check=True)
