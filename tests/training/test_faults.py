"""A model depends on the specimen, and not on how it is stored, padded or cut off."""

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import napari_faith as faith
from benchmarks.quality_scans import SCANS
from benchmarks.quality_user import first_clicks
from napari_faith.inputs.settings import Settings
from napari_faith.model import core_of
from napari_faith.training import Trainer


@pytest.fixture(scope="module")
def foam():
    return SCANS["foam"](np.random.default_rng(7))


@pytest.fixture(scope="module")
def cracks():
    """In Hounsfield-like units, within a round field of view."""
    scan = SCANS["cracks"](np.random.default_rng(7))
    scan = scan._replace(grey=(scan.grey * 30_000 + 200).astype(np.int16), threshold=1100)
    radius = np.broadcast_to(np.hypot(*np.indices((88, 88)) - 43.5), scan.grey.shape)
    return scan, radius, first_clicks(scan._replace(truth=scan.truth & (radius < 36)), 20)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_the_model_does_not_depend_on_the_chunks(foam, method, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_faith.training.sampling.scan_sample.WHOLE_VOXELS", 2**20)
    monkeypatch.setattr("napari_faith.training.sampling.scan_sample._CELLS", 12)
    grey, include = np.tile(foam.grey, (2, 3, 3)), first_clicks(foam, 12)
    np.save(tmp_path / "scan.npy", grey)
    tifffile.imwrite(tmp_path / "scan.tif", grey, compression="zlib", photometric="minisblack")
    zarr.create_array(tmp_path / "scan.zarr", data=grey, chunks=(50, 70, 90))
    scans = [grey, *(faith.open_volume(tmp_path / f"scan.{suffix}") for suffix in ("npy", "tif", "zarr"))]
    first, *others = (faith.train(scan, include, threshold=foam.threshold, method=method).to_dict() for scan in scans)
    assert others == [first] * 3


@pytest.mark.parametrize("value", [0, -3024])
def test_dark_padding_is_no_pore_and_does_not_change_the_interior(cracks, value):
    scan, radius, include = cracks
    padded = np.where(radius > 43, value, scan.grey).astype(np.int16)
    clean, model = (faith.train(grey, include, threshold=scan.threshold, dark=True) for grey in (scan.grey, padded))
    expected, mask = clean.apply(scan.grey), model.apply(padded)
    assert model.space.noise == pytest.approx(clean.space.noise, rel=0.05)
    assert (mask != expected)[radius < 38].sum() < 0.05 * (expected != scan.global_mask)[radius < 38].sum()
    assert not mask[radius > 43].any()
    assert (mask > ndimage.maximum_filter(scan.truth, 3))[radius > 38].sum() < 100
    assert f"{value} pads the scan" in core_of(model).notes[0]
    np.testing.assert_array_equal(mask, padded <= model.threshold_map(padded))


def test_the_value_of_the_padding_does_not_matter(cracks):
    scan, radius, include = cracks
    scans = [np.where(radius > 43, value, scan.grey) for value in (0, -3024, np.nan)]
    first, *others = (faith.train(grey, include, threshold=scan.threshold, dark=True).apply(grey) for grey in scans)
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_padding_is_left_out_before_the_first_click(cracks):
    scan, radius, _ = cracks
    padded = np.where(radius > 43, 0, scan.grey)
    mask = Trainer(padded).plain(scan.threshold, dark=True).apply(padded)
    np.testing.assert_array_equal(mask, scan.global_mask & (radius <= 43))


def test_padding_with_the_value_of_clipped_pores_stays_with_a_warning(cracks):
    scan, radius, include = cracks
    padded = np.where(radius > 43, 600, np.maximum(scan.grey, 600))
    with pytest.warns(faith.FaithWarning, match="padded with 600"):
        model = faith.train(padded, include, threshold=scan.threshold, dark=True)
    assert model.apply(padded)[padded == 600].all()
    with pytest.warns(faith.FaithWarning, match="padded with 600"):
        Trainer(padded).unseeded(Settings(scan.threshold, dark=True))


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("others", [0, 10])
def test_seeds_on_the_border_do_not_teach_the_mirror(foam, axis, others):
    grey, truth = (np.moveaxis(array, 0, axis) for array in (foam.grey, foam.truth))
    scan = foam._replace(grey=grey, truth=truth)
    missed = np.argwhere(truth & ~ndimage.maximum_filter(scan.global_mask, 3))
    outermost = np.random.default_rng(0).permutation(missed[np.isin(missed[:, axis], (0, 87))])[:3]
    assert len(outermost) == 3
    mask = faith.train(grey, [*outermost, *first_clicks(scan, others)], threshold=scan.threshold).apply(grey)
    assert mask[*outermost.T].all()
    gained, due = (np.moveaxis(some > scan.global_mask, axis, 0).sum(axis=(1, 2)) for some in (mask, truth))
    assert (gained / due)[[0, -1]].max() < 1.5 * max(np.median(gained / due), 0.5)
