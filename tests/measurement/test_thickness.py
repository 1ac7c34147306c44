import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.measurement.structure import pyramid
from tests.measurement.phantoms import (
    CUBES,
    LONG,
    ball,
    in_mm,
    largest_balls,
    lattice,
    mask_of,
    plate,
    plates,
    rod,
    scan_of,
    thresholded,
)
from tests.run.scenes import Cancelled, names, use_blocks, voxels

SIZE = (32, 32, 32)
TILTS = [(1, 0.05, 0.02), (1, 0.21, 0.1), (1, 0.43, 0), (1, 0.93, 0.04), (1, 0.9, 0.8), (0.17, 1, 0.1)]


def thickness(mask, **options):
    return faith.thickness(mask, "map.zarr", overwrite=True, **options)


@pytest.mark.parametrize("spacing", [CUBES, LONG])
@pytest.mark.parametrize("voxels_thick", [2, 2.5, 5])
def test_plates_at_any_tilt(voxels_thick, spacing):
    truth = voxels_thick * spacing[0]
    for normal in [(1, 0, 0), *TILTS]:
        scan = scan_of(plate(truth, normal), SIZE, spacing)
        faith.segment(scan, faith.Model.plain(0.5), "mask.nrrd", overwrite=True)
        assert thickness("mask.nrrd", scan=scan).mean == pytest.approx(truth, rel=0.03), normal
    # The mask of a plate that lies along the grid has a whole number of voxels, whatever the plate has. It tells more
    # only if several of its steps are in view, which with long voxels the first tilt does not give.
    for normal in TILTS[spacing == LONG :] if voxels_thick % 1 else [(1, 0, 0), *TILTS]:
        assert thickness(mask_of(plate(truth, normal), (48,) * 3, spacing)).mean == pytest.approx(truth, rel=0.06), (
            normal
        )


@pytest.mark.parametrize("blur", [0, 0.4, 0.7])
def test_a_plate_along_the_grid_has_its_thickness_wherever_it_lies_also_with_no_threshold_on_record(blur):
    for truth, offset in [(2, 0), (2, 0.3), (2.3, 0.4), (2.5, 0), (2.5, 0.49), (3, 0.2)]:
        fine = np.abs((np.arange(24 * 100) + 0.5) / 100 - 12 - offset) < truth / 2
        profile = ndimage.gaussian_filter1d(fine * 1.0, 100 * blur + 1e-9).reshape(24, 100).mean(axis=1)
        scan = np.broadcast_to(profile[:, None, None], (24, 12, 12))
        assert thickness(scan >= 0.5, scan=scan).mean == pytest.approx(truth, rel=0.03), (truth, offset)


@pytest.mark.parametrize("spacing", [CUBES, LONG])
@pytest.mark.parametrize("blur", [0.3, 0.8])
def test_rods_and_balls(blur, spacing):
    for shape in (ball(8), ball(8, (0, 0, 0)), rod(8, (1, 0, 0)), rod(8, (1, 0.9, 0.8)), rod(8, (0.1, 1, 0.2))):
        scan = scan_of(shape, (24, 24, 24), spacing, blur)
        assert thickness(thresholded(scan), scan=scan).mean == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(("width", "shift"), [(3, (0, 0, 0)), (2.5, (0.3, 0.13, 0.45))])
def test_slivers_of_rods_in_the_border_do_not_thicken_the_rods_that_they_join(width, shift):
    scan = scan_of(lambda *place: lattice(width, 20)(*map(np.add, place, shift)), (60,) * 3, blur=0.4)
    faith.segment(scan, faith.Model.plain(0.5), "mask.nrrd")
    found = thickness("mask.nrrd", scan=scan)
    assert found.mean == pytest.approx(width, rel=0.08)
    assert found.maximum < 2 * width  # where three rods cross, √1.5 times as much fits in


def test_a_dark_material_and_the_background_are_measured_alike():
    scan = scan_of(plates(3, 8.5, (1, 0.3, 0.2)), SIZE)
    gaps = thickness(thresholded(scan), scan=scan, label=0)
    assert gaps.mean == pytest.approx(5.5, rel=0.03)
    assert ((voxels("map.zarr") > 0) == (scan.array < 0.5)).all()
    assert thickness(in_mm(scan.array < 0.5), scan=scan).mean == pytest.approx(gaps.mean, rel=0.002)
    assert thickness(thresholded(scan), scan=in_mm(1000 - 500 * scan.array)).mean == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_sponge_agrees_with_the_definition(seed):
    """The truth is from all the balls of a grid that is five times as fine."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(26,) * 3), 2.5)
    fading = 5 * np.linspace(-1, 1, 130) ** 8
    fine = ndimage.zoom(noise / noise.std(), 5, order=3) - fading - fading[:, None] - fading[:, None, None] > 0.2
    mask, radii = fine[2::5, 2::5, 2::5], (ndimage.distance_transform_edt(fine) - 0.15) / 5
    is_middle, some = fine & (ndimage.laplace(radii) < -0.12), np.argwhere(mask)[::4]
    truth = largest_balls((np.argwhere(is_middle) - 2) / 5, radii[is_middle] + 0.03, some)
    assert thickness(mask).mean == pytest.approx(truth.mean(), rel=0.04)
    assert np.median(np.abs(voxels("map.zarr")[*some.T] - truth)) < 0.4


@pytest.mark.parametrize("spacing", [CUBES, LONG])
def test_blocks_and_levels_join_without_a_seam(spacing, monkeypatch):
    """A ball that is far wider than a block sees, beside thin plates."""
    large, thin = ball(90, (0.1, 0.3, -20.2)), plate(4, (0.1, 0.15, 1), 50)
    mask = mask_of(lambda *place: np.minimum(large(*place), thin(*place)), (round(100 / spacing[0]), 100, 140), spacing)
    monkeypatch.setattr(pyramid, "_BLOCK", (36, 52, 48))
    use_blocks(monkeypatch, (8, 64, 64))
    found, values = thickness(in_mm(da.from_array(mask.array, (7, -1, -1)), spacing), workers=2), voxels("map.zarr")
    assert ((values > 0) == mask.array).all()
    assert found.maximum == pytest.approx(90, rel=0.015)
    for part, truth in ((values[..., :100], 90), (values[3:-3, 3:-3, 100:], 4)):
        assert np.quantile(part[part > 0], [0.03, 0.99]) == pytest.approx([truth] * 2, rel=0.06)
    assert thickness(mask, workers=1).to_dict() == found.to_dict()
    np.testing.assert_array_equal(voxels("map.zarr"), values)


def test_the_figures_are_those_of_the_map():
    mask = np.zeros((40, 40, 40), bool)
    mask[3:5, 4:30, 4:30], mask[10:16, 4:36, 4:36], mask[25, 5:20, 5:20] = True, True, True
    found, values = thickness(in_mm(mask, (0.5,) * 3)), voxels("map.zarr")[mask]
    assert (found.mean, found.deviation, found.maximum) == pytest.approx((values.mean(), values.std(), values.max()))
    assert found.maximum == pytest.approx(3, rel=0.02)
    assert (found.unit, found.cut_share, found.uncertainty) == ("mm", 0, None)
    assert found.share_under(1.2) == pytest.approx((values < 1.2).mean())
    assert found.unresolved == pytest.approx(15**2 / mask.sum(), abs=0.02)
    edges, shares = found.histogram()
    assert shares == pytest.approx(np.histogram(values + 1e-6, edges)[0] / len(values))
    assert (found.thinnest[0].thickness, found.thinnest[0].voxel[0]) == (0.5, 25)
    assert [place.thickness for place in found.thinnest] == sorted(place.thickness for place in found.thinnest)
    assert all(mask[place.voxel] for place in found.thinnest)
    assert {place.voxel[0] for place in found.thinnest if place.thickness == 1} <= {3, 4}


def test_the_edge_of_the_volume_or_of_a_region_is_no_surface():
    mask = np.zeros((40, 30, 30), bool)
    mask[:3], mask[10:16], mask[24:30] = True, True, True
    found = thickness(mask)
    assert (found.mean, found.cut_share) == pytest.approx((6, 0.2))
    assert "20.0 % is left out" in found.summary()
    inside = np.zeros(mask.shape, bool)
    inside[12:26, 5:9, 5:20] = True
    for region in ({"within": inside}, {"roi": "12:26,5:9,5:20"}):
        assert thickness(mask, **region).mean == pytest.approx(6)
        assert np.count_nonzero(voxels("map.zarr")) == np.count_nonzero(mask & inside)
    assert faith.open_volume("map.zarr").geometry.origin == (12, 5, 5)


def test_the_air_around_an_envelope_does_not_reach_into_its_pores():
    mask = np.zeros((60, 70, 70), bool)
    mask[12:48, 20:50, 20:50] = (np.arange(36) % 8 < 4)[:, None, None]
    assert thickness(mask, label=0, envelope=True).mean == pytest.approx(4, rel=0.06)


def test_walls_thinner_than_the_blur_are_reported():
    thick, thin = plate(8, (1, 0.2, 0.1), -8), plate(1.6, (1, 0.2, 0.1), 7)
    scan = scan_of(lambda *place: np.minimum(thick(*place), thin(*place)), (40, 32, 32), blur=0.9)
    found = thickness(mask := thresholded(scan), scan=scan)
    assert found.blur == pytest.approx(2.355 * np.hypot(0.9, 0.29), rel=0.2)
    assert found.unresolved == pytest.approx(mask.array[20:].sum() / mask.array.sum(), abs=0.01)


def test_a_single_slice_has_the_thickness_of_its_circles():
    assert thickness(mask_of(rod(30, (1, 0, 0)), (1, 50, 50))).mean == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize("name", ["map.tif", "map.nrrd", "map.nii.gz", "map.h5", "slices"])
def test_the_command_writes_any_format(name, capsys):
    faith.clean(mask_of(plate(0.3, (1, 0, 0), 0), (12, 9, 10), (0.05,) * 3), "mask.tif")
    command = ["thickness", "mask.tif", "-o", name, "--limit", "0.4"]
    assert main([*command, "--json"]) == 0
    printed, written = json.loads(capsys.readouterr().out), faith.open_volume(name)
    assert [printed[key] for key in ("mean", "unit", "under_limit")] == [pytest.approx(0.3), "mm", 1]
    assert written.spacing == pytest.approx((0.05,) * 3)
    np.testing.assert_allclose(voxels(name), 0.3 * (voxels("mask.tif") > 0), rtol=1e-6)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    assert "Mean thickness 0.3 mm" in capsys.readouterr().out


def test_a_mask_with_no_unit_gives_voxels_and_says_so_unless_its_scan_has_one():
    scan = scan_of(plate(8, (1, 0.2, 0.1)), (16, 20, 20), LONG)
    assert "no unit, so lengths are in voxels" in thickness(scan.array > 0.5).summary()
    found = thickness(scan.array > 0.5, scan=scan)
    assert (found.mean, found.unit) == (pytest.approx(8, rel=0.03), "mm")


def test_bad_input_is_refused_and_leaves_nothing():
    scan = scan_of(lambda *place: np.minimum(ball(9, (-6, -7, 5))(*place), plate(3, (1, 0.3, 0.5), 6)(*place)), SIZE)
    mask, moved = thresholded(scan), faith.Geometry(CUBES, "mm", (0, 9, 0))
    faith.clean(mask, "mask.nrrd")
    before = names(Path())
    for given, options, message in [
        (mask.array * 0, {}, "mask is empty"),
        (mask.array | True, {}, "has no surface"),
        (mask, {"label": 4}, "No voxel has the label 4"),
        (mask, {"scan": scan.array[1:]}, "does not fit the mask"),
        (mask, {"scan": scan.array[::-1, ::-1, ::-1]}, "does not lie on the mask"),
        (mask, {"scan": np.random.default_rng(0).random(SIZE)}, "does not lie on the mask"),
        (mask, {"scan": np.zeros(SIZE)}, "does not lie on the mask"),
        (mask, {"scan": in_mm(scan.array, LONG)}, "its voxels are 2 × 1 × 1 mm"),
        ("mask.nrrd", {"scan": faith.Volume(scan.array, moved, is_oriented=True)}, "at another place"),
        (mask, {"within": mask.array * 0}, "within is empty"),
        (mask, {"within": ~mask.array}, "Nothing of the mask lies within"),
        (mask, {"margin": 16}, "region is empty"),
        (mask, {"roi": "40:50,0:9,0:9"}, "outside the scan"),
        (mask, {"memory_limit": "100MB"}, "memory limit"),
    ]:
        with pytest.raises(faith.FaithError, match=message):
            faith.thickness(given, "map.zarr", **options)
        assert names(Path()) == before
    with pytest.raises(faith.FaithError, match="is the input"):
        faith.thickness("mask.nrrd", "mask.nrrd", overwrite=True)


def test_progress_rises_to_its_end_and_a_cancelled_map_keeps_the_old_one():
    mask, seen = mask_of(ball(20), SIZE), []
    thickness(mask, progress=lambda done, total: seen.append(done / total))
    assert seen == sorted(seen)
    assert seen[-1] == 1
    before = voxels("map.zarr")

    def cancel(done, total):
        if done > total / 2:
            raise Cancelled

    with pytest.raises(Cancelled):
        thickness(mask, label=0, progress=cancel)
    assert list(names(Path())) == ["map.zarr"]
    np.testing.assert_array_equal(voxels("map.zarr"), before)
