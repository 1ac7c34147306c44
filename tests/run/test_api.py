import threading

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_faith as faith
from napari_faith.io.writing import MASK_FORMATS
from napari_faith.volume import Geometry
from tests.run.scenes import CLEAN_UP, cleaned, expected, names, use_blocks, voxels

pytestmark = pytest.mark.usefixtures("small_blocks")

TURNED = Geometry((2.0, 0.5, 0.25), "mm", (10.0, -4.0, 3.0), ((1, 0, 0), (0, 0, 1), (0, -1, 0)))


def segment_turned(scan, model, output, **options):
    with pytest.warns(faith.FaithWarning, match="voxels are 2 × 0.5 × 0.25 mm"):
        return faith.segment(faith.Volume(scan, TURNED), model, output, **options)


@pytest.mark.parametrize("suffix", MASK_FORMATS)
def test_every_format_holds_the_models_mask_in_the_scans_place(scan, model, suffix, tmp_path):
    segment_turned(scan, model, f"mask{suffix}")
    mask = faith.open_volume(f"mask{suffix}")
    assert mask.dtype == np.uint8
    np.testing.assert_array_equal(mask.array[...], model.apply(scan))
    np.testing.assert_allclose(mask.geometry.affine, TURNED.affine, atol=1e-6)
    assert mask.unit == "mm"
    assert not any(name.startswith(".") for name in names(tmp_path))


@pytest.mark.parametrize("seed", range(12))
def test_the_mask_is_the_same_for_any_blocks_source_and_workers(scan, model, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    use_blocks(monkeypatch, tuple((2 * rng.integers([1, 6, 10], [5, 16, 40])).tolist()))
    chunks = tuple(rng.integers([1, 15, 25], [7, 50, 80]).tolist())
    tifffile.imwrite("scan.tif", scan, compression="zlib", rowsperstrip=chunks[1])
    zarr.create_array("scan.zarr", data=scan, chunks=chunks)
    source = ["scan.npy", "scan.tif", "scan.zarr", da.from_array(scan, chunks), scan.astype(">u2"), scan][seed % 6]
    faith.segment(source, model, "mask.zarr", workers=[None, 1, 3, 7][seed % 4])
    np.testing.assert_array_equal(zarr.open("mask.zarr")["0"][...], model.apply(scan))


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 30, 41), (9, 1, 3), (2, 3, 70)])
def test_thin_scans(scan, model, shape):
    part = scan[: shape[0], : shape[1], : shape[2]]
    faith.segment(part, model, "mask.zarr", **CLEAN_UP)
    np.testing.assert_array_equal(voxels("mask.zarr"), expected(part, model, **CLEAN_UP))


@pytest.mark.parametrize("steps", [{}, CLEAN_UP, {"largest": True}, {"min_size": 200}])
def test_the_report_counts_against_the_global_threshold(scan, model, steps):
    report = segment_turned(scan, model, "mask.zarr", **steps)
    mask, plain = expected(scan, model, **steps), scan >= model.threshold
    np.testing.assert_array_equal(voxels("mask.zarr"), mask)
    counts = (mask & plain).sum(), (mask & ~plain).sum(), (plain & ~mask).sum()
    assert (report.kept, report.added, report.removed) == counts
    assert report.added > 0
    assert f"{report.added:,} voxels  {report.added / 4:,.5g} mm³" in report.summary()


@pytest.mark.parametrize(("threshold", "word"), [(65535, "empty"), (0, "full")])
def test_an_empty_or_full_mask_is_written_and_pointed_out(scan, threshold, word):
    report = faith.segment(scan, faith.Model.plain(threshold), "mask.zarr", largest=True, **CLEAN_UP)
    assert (voxels("mask.zarr") == (word == "full")).all()
    assert f"The mask is {word}" in report.summary()


@pytest.mark.parametrize("roi", ["3:12,5:,:61", np.s_[3:12, 5:, :61], [(3, 12), (5, 43), (0, 61)]])
def test_a_region_is_cut_from_the_whole_mask_and_keeps_its_place(scan, model, roi):
    segment_turned(scan, model, "mask.zarr", roi=roi)
    np.testing.assert_array_equal(voxels("mask.zarr"), model.apply(scan)[3:12, 5:, :61])
    assert faith.open_volume("mask.zarr").geometry.origin == pytest.approx((16, -4, 0.5))


def test_a_region_of_a_compressed_scan_is_cleaned_as_if_it_were_all(scan, model):
    box = np.s_[5:14, 7:40, 9:70]
    zarr.create_array("scan.zarr", data=scan, chunks=(4, 16, 32))
    faith.segment("scan.zarr", model, "mask.tif", roi=box, **CLEAN_UP)
    right = cleaned(model.apply(scan)[box], scan[box] >= model.threshold, **CLEAN_UP)
    np.testing.assert_array_equal(tifffile.imread("mask.tif"), right)


def test_a_confined_model_keeps_its_boxes_in_every_block_of_a_region(scan, model):
    stored = model.to_dict()
    stored["settings"]["boxes"] = [[[2, 13], [10, 40], [3, 40]]]
    confined = faith.Model.from_dict(stored)
    assert (confined.apply(scan) != model.apply(scan)).any()
    faith.segment(scan, confined, "mask.zarr", roi="1:,6:,2:")
    np.testing.assert_array_equal(voxels("mask.zarr"), confined.apply(scan)[1:, 6:, 2:])


def test_a_region_past_the_edge_is_cut_with_a_warning(scan, model):
    with pytest.warns(faith.FaithWarning, match="cut to 10:15,0:43,0:9"):
        assert faith.segment(scan, model, "mask.zarr", roi="10:99,:,:9").shape == (5, 43, 9)


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif"])
@pytest.mark.parametrize("steps", [{}, CLEAN_UP])
def test_foreground_can_be_255(scan, model, name, steps):
    faith.segment(scan, model, name, value=255, **steps)
    np.testing.assert_array_equal(voxels(name), 255 * expected(scan, model, **steps))


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif"])
def test_the_picture_shows_the_added_voxels(scan, model, name):
    from napari_faith.picture import ADDED

    faith.segment(scan, model, name, picture="added.png")
    faith.segment(scan, faith.Model.plain(model.threshold), name, picture="plain.png", overwrite=True)
    added, plain = ((np.array(Image.open(f"{n}.png")) == ADDED).all(-1).sum() for n in ("added", "plain"))
    assert added > plain  # which has the legend


@pytest.mark.parametrize("name", ["mask.zarr", "mask.tif"])
def test_progress_rises_to_its_end_on_the_callers_thread(scan, model, name):
    calls = []
    faith.segment(scan, model, name, progress=lambda *a: calls.append((*a, threading.get_ident())), **CLEAN_UP)
    done, totals, threads = zip(*calls, strict=True)
    assert list(done) == sorted(done)
    assert done[0] == 0
    assert len(set(done)) > 2
    assert set(totals) == {done[-1]}
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roi": "20:30,:,:"}, "outside the scan, whose z runs from 0 to 15"),
        ({"roi": ":,9:9,:"}, "empty along y"),
        ({"roi": "-3:4,:,:"}, "0 or more"),
        *(({"roi": roi}, "z0:z1,y0:y1,x0:x1") for roi in ("1:2,3:4", "a:b,:,:", np.s_[::2, :, :], 5, "1.5:3,:,:")),
        *(({"workers": workers}, "number of workers") for workers in (0, -1, 1.5, True, 10**6)),
        ({"min_size": -1}, "smallest part"),
        ({"fill_holes": True}, "largest hole"),
        ({"largest": "yes"}, "true or false"),
        ({"value": 256}, "from 1 to 255"),
        *(({"memory_limit": limit}, "such as 2GB") for limit in ("lots", "GB", 0, "-1GB", float("nan"))),
        ({"memory_limit": "10MB"}, r"Allow at least \d+MiB"),
        ({"progress": True}, "function of"),
        ({"scheduler": 8786}, "an address"),
        ({"picture": "picture.jpg"}, r"\.png"),
        ({"picture": "missing/picture.png"}, "does not exist"),
        ({"model": "missing.json"}, "does not exist"),
        ({"model": 226}, "train or load_model"),
        ({"model": faith.Model.plain(70000)}, "outside what this uint16 scan can hold"),
        ({"volume": np.zeros((4, 4))}, "three axes"),
        ({"output": "mask.xyz"}, "not a format"),
        ({"output": ""}, "must be a path"),
        ({"output": "missing/mask.zarr"}, "does not exist"),
        ({"output": ".mask.zarr.faith-partial"}, "unfinished runs"),
        ({"output": "m" * 250 + ".zarr"}, "Cannot write"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(scan, model, options, message, tmp_path):
    with pytest.raises(faith.FaithError, match=message):
        faith.segment(**{"volume": scan, "model": model, "output": "mask.zarr"} | options)
    assert names(tmp_path) == ["scan.npy"]
