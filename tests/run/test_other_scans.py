"""One model for the specimens of a study."""

import json
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import tifffile

import napari_faith as faith
from benchmarks.quality_scans import SCANS
from benchmarks.quality_user import first_clicks
from napari_faith.cli import main
from napari_faith.model import core_of
from napari_faith.model.scan_profile import GreyMapping
from napari_faith.run import read_record, repeat
from tests.run.scenes import voxels


@cache
def specimens(name):
    """A model, and another specimen of the kind that it was trained on."""
    first, other = (SCANS[name](np.random.default_rng(seed)) for seed in (0, 1))
    volume = faith.Volume(first.grey, faith.Geometry((20, 20, 20), "µm"))
    return faith.train(volume, first_clicks(first, 25), threshold=first.threshold, dark=first.dark), other.grey


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


@pytest.mark.parametrize("name", ["foam", "scroll", "palate", "vessels"])
def test_a_like_specimen_passes_in_silence_and_another_gain_is_told_and_matched(name):
    model, grey = specimens(name)
    faith.segment(faith.Volume(grey, faith.Geometry((0.021,) * 3, "mm")), model, "like.tif")
    other = grey * 0.37 - 2000
    with pytest.warns(faith.FaithWarning, match=r"grey values differ.*--match-grey"):
        faith.segment(other, model, "unmatched.tif")
    report = faith.segment(other, model, "matched.tif", match_grey=True)
    assert dice(voxels("matched.tif"), voxels("like.tif")) >= 0.97
    assert "matched to this scan's by × 0.3" in report.summary()
    mapping = read_record("matched.tif")["model"]["grey_mapping"]
    assert mapping["gain"] * model.threshold + mapping["offset"] == pytest.approx(
        0.37 * model.threshold - 2000, rel=0.02
    )
    repeat("matched.tif", "again.tif", volume=other)
    np.testing.assert_array_equal(voxels("again.tif"), voxels("matched.tif"))


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"dark": True}])
def test_a_mapped_model_gives_the_same_mask_on_the_mapped_scan(options):
    scan = SCANS["cracks" if options.get("dark") else "foam"](np.random.default_rng(0))
    rim = np.argwhere(scan.global_mask & ~np.roll(scan.global_mask, 1, 0))[::500][:5]
    model = core_of(faith.train(scan.grey, first_clicks(scan, 20), rim, threshold=scan.threshold, **options))
    grey = scan.grey[1:].astype(float)  # so that neither has its mends
    mask, mapped = model.apply(grey), model.mapped(GreyMapping(0.25, -300)).apply(grey * 0.25 - 300)
    assert (mask != model.global_mask(grey)).sum() > 1000
    assert (mask != mapped).sum() <= 2


def test_another_voxel_size_is_told():
    model, grey = specimens("foam")
    with pytest.warns(faith.FaithWarning, match=r"0.01 × 0.01 × 0.01 mm, and the model was trained on 0.02"):
        faith.segment(faith.Volume(grey, faith.Geometry((10,) * 3, "µm")), model, "mask.tif", match_grey=True)


def test_no_match_is_made_where_none_can_be_trusted():
    model, grey = specimens("foam")
    noise = np.random.default_rng(0).normal(9000, 500, grey.shape)
    for scan, cause in ((noise, "fewer than two materials"), (-1.0 * grey, "not those of the model's scan")):
        with pytest.raises(faith.FaithError, match=f"cannot be matched.*{cause}"):
            faith.segment(scan, model, "mask.tif", match_grey=True)
    with pytest.raises(faith.FaithError, match="does not remember"):
        faith.segment(grey, faith.Model.plain(9000), "mask.tif", match_grey=True)


def test_the_real_head(shared, capsys):
    folder, head = shared / "scans", faith.open_volume(shared / "scans" / "head.tif")
    faith.train(head, *faith.read_seeds(folder / "head-seeds.csv"), threshold=226).save("bone.json")
    part = head.array[10:60, 60:250, 50:210]
    scans = {"like": part, "gain": np.rint(part * 1.15 + 80).astype("i2"), "offset": (part + 1024).astype("u2")}
    for name, scan in scans.items():
        np.save(f"{name}.npy", scan)
    assert main(["segment", "like.npy", "gain.npy", "offset.npy", "--model", "bone.json", "-o", "{name}.tif"]) == 0
    assert [line.split()[2] for line in capsys.readouterr().err.splitlines() if "warning" in line] == [
        "gain.npy:",
        "offset.npy:",
    ]
    for name in ("gain", "offset"):
        faith.segment(f"{name}.npy", "bone.json", f"{name}.tif", match_grey=True, overwrite=True)
        assert dice(voxels(f"{name}.tif"), voxels("like.tif")) >= 0.99
    for other in ("walnut.tif", "bone.tif"):
        with pytest.raises(faith.FaithError, match="cannot be matched"):
            faith.segment(tifffile.imread(folder / other), "bone.json", "other.tif", match_grey=True)


@pytest.mark.parametrize("wrong", [None, "", -1, 1e300, 10**400, float("nan"), [], {}], ids=type)
def test_a_damaged_profile_is_refused_or_does_no_harm(wrong):
    model, _ = specimens("foam")
    text = json.dumps(model.to_dict() | {"grey_mapping": {"gain": 1, "offset": 0}})
    paths = [("scan", key) for key in model.to_dict()["scan"]] + [
        ("scan", "peaks", 0, key) for key in ("grey", "width", "share")
    ]
    for *path, last in [*paths, ("grey_mapping", "gain"), ("seeds", "include")]:
        holder = stored = json.loads(text)
        for key in path:
            holder = holder[key]
        holder[last] = wrong
        with suppress(faith.FaithError):
            own, found = core_of(faith.Model.from_dict(stored)).profile, core_of(model).profile
            assert own.size_warning(found) or own.has_levels_of(found) or own.match(found).gain > 0
