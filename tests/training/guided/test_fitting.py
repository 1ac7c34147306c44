"""The default method, judged by its masks on scans with a known answer."""

from functools import cache
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy import ndimage

import napari_faith as faith
from benchmarks import real
from benchmarks.quality_measures import blocked_canals, errors, measure, tunnels
from benchmarks.quality_scans import SCANS, Scan
from benchmarks.quality_user import first_clicks, looks
from napari_faith.demo import demo_scan
from napari_faith.model import core_of


@cache
def generated(name):
    return SCANS[name](np.random.default_rng(7))


def trained(scan, include, exclude=None, **options):
    return faith.train(scan.volume, include, exclude, threshold=scan.threshold, dark=scan.dark, **options)


def segmenter(scan):
    return lambda *seeds: trained(scan, *seeds).apply(scan.grey)


@cache
def after_fifty_clicks(name):
    scan = generated(name)
    return next(islice(looks(segmenter(scan), scan, 0), 3, None))


def share_of_errors_left(mask, scan):
    return errors(mask, scan.truth).sum() / errors(scan.global_mask, scan.truth).sum()


def disagreement(one, other, scan):
    """As a share of what the model adds."""
    return (one != other).sum() / (one != scan.global_mask).sum()


@pytest.fixture(scope="module")
def foam():
    scan = generated("foam")
    include = first_clicks(scan, 20)
    return scan, include, trained(scan, include).apply(scan.grey)


@pytest.mark.parametrize("name", ["foam", "cracks", "vessels", "cupping"])
@pytest.mark.parametrize("sloppy", [False, True])
def test_twenty_clicks_mend_most_errors_and_lose_nothing(name, sloppy):
    scan = generated(name)
    mask = next(looks(segmenter(scan), scan, 0, sloppy=sloppy)).mask
    assert share_of_errors_left(mask, scan) < 0.1
    assert mask[scan.global_mask].all()


@pytest.mark.parametrize("name", ["foam", "cracks", "vessels", "cupping", "scroll", "shell", "palate"])
def test_after_fifty_clicks_the_volume_is_true_no_wall_leaks_and_every_click_is_obeyed(name):
    mask, *seeds = after_fifty_clicks(name)
    found = measure(mask, generated(name), *seeds)
    assert abs(found.volume) <= 5
    assert not generated(name).walled or found.leaks <= max(5, 0.03 * tunnels(generated(name).global_mask))
    assert found.ignored == 0


def test_real_canals_stay_open_in_a_mended_wall():
    scan, mask = generated("palate"), after_fifty_clicks("palate").mask
    assert share_of_errors_left(mask, scan) < 0.01
    assert blocked_canals(mask, scan) == 0
    assert blocked_canals(ndimage.maximum_filter(mask, 5), scan) > 8


@pytest.mark.parametrize("blur", [0.6, 0.9, 1.3])
@pytest.mark.parametrize("normal", [(0, 0, 1), (0.2, 0.5, 1), (1, 1, 1)])
def test_a_thin_wall_is_one_voxel_thick_and_tight_at_any_slant_and_blur(normal, blur):
    rng, normal = np.random.default_rng(0), np.divide(normal, np.linalg.norm(normal))
    depth = (np.moveaxis(np.indices((48, 48, 48)), 0, -1) - 23.8) @ normal
    density = 0.7 * np.clip(1 - abs(depth), 0, 1) + np.clip(depth - 12, 0, 1)
    scan = 1000 * ndimage.gaussian_filter(density, blur) + rng.normal(0, 8, depth.shape)
    wall, inner = abs(depth) <= 0.5, (slice(8, -8),) * 3  # at the border, a slanting wall meets its mirror image
    mask = faith.train(scan, rng.permutation(np.argwhere(wall[inner]))[:10] + 8, threshold=500).apply(scan)
    mask, wall, depth = mask[inner], wall[inner], depth[inner]
    assert mask[abs(depth) < 4].sum() == pytest.approx(wall.sum(), rel=0.3)
    spaces, _ = ndimage.label(mask == 0)
    assert not np.intersect1d(spaces[abs(depth + 4) < 1], spaces[abs(depth - 4) < 1]).any()


def test_a_click_in_empty_space_is_obeyed_and_spoils_nothing(foam):
    scan, include, before = foam
    empty = np.unravel_index(ndimage.maximum_filter(scan.grey, 7).argmin(), scan.grey.shape)
    mask = trained(scan, [*include, empty]).apply(scan.grey)
    assert mask[empty]
    assert share_of_errors_left(mask, scan) < 0.1
    assert (mask != before).sum() < 10


@pytest.mark.parametrize("options", [{}, {"snap": False}, {"generosity": -1}, {"method": "paper"}])
def test_every_seed_is_honoured_or_reported(foam, options):
    scan, include, _ = foam
    rng = np.random.default_rng(0)
    include = include + rng.integers(-1, 2, include.shape)
    exclude = np.r_[include[:1], rng.integers(0, 88, (8, 3))]
    model = trained(scan, include, exclude, **options)
    mask = model.apply(scan.grey)
    wrong = [*include[mask[*include.T] == 0].tolist(), *exclude[mask[*exclude.T] == 1].tolist()]
    assert sorted(model.unmet + model.snapped) == sorted(map(tuple, wrong))
    assert all(ndimage.maximum_filter(mask, 3)[seed] for seed in model.snapped)
    assert all(mask[voxel] for voxel in model.snapped_to)


def test_a_first_click_in_air_sets_its_own_voxel_and_says_that_it_taught_nothing(foam):
    scan = foam[0]
    empty = tuple(map(int, np.unravel_index(ndimage.maximum_filter(scan.grey, 7).argmin(), scan.grey.shape)))
    model = trained(scan, [empty])
    assert np.argwhere(model.apply(scan.grey) != scan.global_mask).tolist() == [list(empty)]
    assert model.idle == faith.Model.from_dict(model.to_dict()).idle == (empty,)
    assert "z={}, y={}, x={} lies in the background".format(*empty) in core_of(model).notes[0]


@pytest.mark.parametrize("others", [0, 8])
@pytest.mark.parametrize("blur", [0.6, 1.0])
@pytest.mark.parametrize("apart", [2, 3])
def test_a_click_farther_beside_a_wall_makes_no_wart(others, blur, apart):
    density = np.zeros((30, 30, 48))
    density[..., 12], density[..., 36:] = 700, 1000
    scan = ndimage.gaussian_filter(density, blur) + np.random.default_rng(0).normal(0, 12, density.shape)
    click = 15, 15, 12 + apart
    model = faith.train(scan, [*((3 * i + 3, 25 - 2 * i, 12) for i in range(others)), click], threshold=500)
    assert model.idle == (click,)
    assert model.apply(scan)[..., 14:30].sum() == 1


def test_several_clicks_on_something_very_dim_are_meant():
    scan = np.random.default_rng(0).normal(0, 10, (30, 30, 60))
    scan[..., 48:] += 1000
    scan[5:25, 5:25, 10:30] += 150
    model = faith.train(scan, [(10, 12, 15), (15, 18, 20), (20, 14, 25), (12, 12, 24)], threshold=500)
    mask = model.apply(scan)
    assert not model.idle
    assert mask[5:25, 5:25, 10:30].sum() > 1000
    assert mask[..., 33:46].mean() < 0.01


@pytest.mark.parametrize("length", [1, 3])
def test_in_heavy_noise_the_clicks_beat_any_threshold_and_come_near_the_best_smoothing(length):
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(48, 80, 80)), (3 / length, 3, 3))
    truth = field > 1.3 * field.std()
    grain = ndimage.gaussian_filter(rng.normal(size=truth.shape), (0.2, 0.6, 0.6))
    grey = ndimage.gaussian_filter(40.0 * truth, (0.8 / length, 0.8, 0.8)) + 20 * grain / grain.std()

    threshold = max(range(15, 45), key=lambda level: dice(grey >= level, truth))
    scan = Scan(grey, truth, threshold, spacing=(length, 1, 1))
    mask = next(islice(looks(segmenter(scan), scan, 0), 3, None)).mask > 0
    smoothed = [ndimage.gaussian_filter(grey, sigma) for sigma in (0.7, 1, 1.5)]
    assert dice(mask, truth) > dice(grey >= threshold, truth) + 0.2
    assert dice(mask, truth) > max(dice(one >= level, truth) for one in smoothed for level in range(10, 30)) - 0.05


def dice(mask, truth):
    return 2 * (mask & truth).sum() / (mask.sum() + truth.sum())


def test_excluded_specks_show_a_scan_to_be_noisy_although_its_noise_is_smooth():
    """A soft kernel leaves little noise between neighbours, so by that measure the threshold is clear of it."""
    rng = np.random.default_rng(0)
    field, grain = (ndimage.gaussian_filter(rng.normal(size=(48, 80, 80)), sigma) for sigma in (3.5, 1.3))
    truth = field > 1.6 * field.std()
    grey = ndimage.gaussian_filter(40.0 * truth, 0.8) + 14 * grain / grain.std()
    plain, far = grey >= 28, ~ndimage.maximum_filter(truth, 5)
    include = rng.permutation(np.argwhere(truth & ~ndimage.maximum_filter(plain, 3)))[:3]
    specks = rng.permutation(np.argwhere(plain & far))[:8]
    assert faith.train(grey, include, threshold=28).size == 7
    model = faith.train(grey, include, specks, threshold=28)
    assert model.size == 11
    assert dice(model.apply(grey) > 0, truth) > dice(plain, truth) + 0.08


@pytest.mark.parametrize("name", ["head.tif", "walnut.tif"])
def test_in_moderate_noise_the_clicks_do_not_swell_the_mask(shared, name):
    level, slices, noise = {"head.tif": (226, 2, 0.2), "walnut.tif": (4082, 2, 0.3)}[name]
    noisy = real.spoilt(name, level, shared / "scans", blur=0.7, slices=slices, noise=noise)
    ((overlap, volume),) = real.typical(segmenter(noisy.scan), noisy, (20,), users=1)
    assert overlap > noisy.dice(noisy.scan.global_mask) - 0.002
    assert abs(volume) < 7


def test_a_click_beside_a_wall_finds_the_wall_and_does_not_thicken_it():
    scan = np.random.default_rng(0).normal(100, 4, (20, 24, 40))
    scan[..., 10] += 200
    scan[..., 32:] += 900
    model = faith.train(scan, [[5, 6, 11], [12, 15, 9], [9, 9, 10]], threshold=600)
    mask = model.apply(scan)
    assert model.snapped == ((5, 6, 11), (12, 15, 9))
    assert model.snapped_to == ((5, 6, 10), (12, 15, 10))
    assert model.fingerprint == faith.train(scan, core_of(model).with_seeds_moved().include, threshold=600).fingerprint
    assert mask[..., 10].mean() > 0.95
    assert not mask[..., [9, 11]].any()


def test_a_few_careful_clicks_close_the_demo_skull():
    demo = demo_scan()
    grey = demo.volume.array
    mask = faith.train(demo.volume, demo.include, demo.exclude, demo.threshold).apply(grey)
    assert mask[(demo.truth > 0) & (grey < demo.threshold)].mean() > 0.75
    air, _ = ndimage.label(mask == 0)
    assert air[0, 0, 0] != air[48, 100, 40]


@pytest.mark.parametrize("count", [1, 4, 8, 10])
def test_the_first_clicks_in_one_slice_of_the_demo_find_most_of_its_walls(count):
    demo = demo_scan()
    grey, truth = demo.volume.array, demo.truth > 0
    mask = faith.train(demo.volume, demo.include[demo.include[:, 0] == 48][:count], threshold=demo.threshold).apply(
        grey
    )
    assert errors(mask, truth).sum() < 0.12 * errors(grey >= demo.threshold, truth).sum()


def test_exact_clicks_are_honoured(foam):
    _, include, mask = foam
    assert mask[*include.T].all()


@pytest.mark.parametrize("name", ["foam", "sponge", "cupping"])
def test_hundreds_of_clicks_at_random_are_all_obeyed(name):
    scan, rng = generated(name), np.random.default_rng(0)
    include, exclude = np.split(np.unique(rng.integers(0, 88, (600, 3)), axis=0)[rng.permutation(590)], 2)
    model = trained(scan, include, exclude, snap=False)
    mask = model.apply(scan.grey)
    assert mask[*include.T].all()
    assert not mask[*exclude.T].any()
    assert not model.unmet


def test_a_click_on_what_is_still_wrong_mends_it_and_some_of_its_like():
    scan = generated("sponge")
    include = first_clicks(scan, 20)
    wrong, mended = errors(trained(scan, include).apply(scan.grey), scan.truth), []
    for click in np.random.default_rng(0).permutation(np.argwhere(wrong))[:10]:
        wanted = scan.truth[*click]
        mask = (trained(scan, [*include, click]) if wanted else trained(scan, include, [click])).apply(scan.grey)
        assert mask[*click] == wanted
        mended.append((wrong & (mask == scan.truth)).sum())
    assert np.median(mended) > 5


def test_every_click_on_what_is_still_wrong_in_a_foam_mends_it(foam):
    scan, include, mask = foam
    clicks = np.random.default_rng(0).permutation(np.argwhere(errors(mask, scan.truth)))[:10]
    assert len(clicks) == 10
    for click in clicks:
        wanted = scan.truth[*click]
        model = trained(scan, [*include, click]) if wanted else trained(scan, include, [click])
        assert model.apply(scan.grey)[*click] == wanted


@pytest.mark.parametrize("name", ["foam", "cracks", "sponge"])
def test_nothing_is_added_far_below_the_darkest_seed(name):
    """docs/clicking.md gives this limit."""
    scan, sign = generated(name), -1 if name == "cracks" else 1
    include, grey = first_clicks(scan, 20), sign * scan.grey.astype(float)
    include = include[grey[*include.T].argsort()[10:]]
    model = trained(scan, include)
    contrast = np.median((ndimage.gaussian_filter(grey, 0.5) - ndimage.minimum_filter(grey, 7))[*include.T])
    darkest = grey[model.apply(scan.grey) > 0].min()
    assert 0 < grey[*include.T].min() - darkest <= max(contrast / 4, 3 * model.space.noise)


@pytest.mark.parametrize("with_include", [False, True])
def test_an_exclude_seed_above_the_threshold_raises_it_for_its_like_alone(with_include):
    scan = np.random.default_rng(0).normal(100, 5, (32, 40, 60))
    scan[..., 44:] += 900
    scan[..., 6] += 200
    scan[:, 4::8, 16:40:8] += 600  # bright wires
    model = faith.train(scan, [[9, 9, 6]] * with_include, [[8, 12, 16], [20, 28, 32]], threshold=500)
    mask = model.apply(scan)
    assert not model.unmet
    assert mask[..., 10:42].sum() < 0.05 * (scan[..., 10:42] >= 500).sum()
    assert mask[..., 44:].all()
    assert mask[..., 6].mean() == pytest.approx(int(with_include), abs=0.1)


def test_seeds_that_the_global_threshold_gets_right_change_nothing(foam):
    scan = foam[0]
    model = trained(scan, np.argwhere(scan.global_mask)[:3], np.argwhere(~scan.global_mask)[:3])
    np.testing.assert_array_equal(model.apply(scan.grey), scan.global_mask)


@pytest.mark.parametrize(("name", "method"), [("foam", "guided"), ("cracks", "guided"), ("foam", "paper")])
def test_more_generosity_only_adds(name, method, monkeypatch):
    scan = generated(name)
    monkeypatch.setattr("napari_faith.model.drawing.PLUG", 1e9)
    include = first_clicks(scan, 12)
    steps = [trained(scan, include, method=method, generosity=g).apply(scan.grey) for g in (-1, -0.3, 0, 0.4, 1)]
    assert (np.diff(np.array(steps, int), axis=0) >= 0).all()
    assert (np.diff([step.sum() for step in steps]) > 0).all()
    monkeypatch.undo()
    steps = [trained(scan, include, method=method, generosity=g).apply(scan.grey) for g in (-1, -0.3, 0, 0.4, 1)]
    for less, more in pairwise(steps):  # a plug may move, within the wall that it closes
        assert not (less > ndimage.maximum_filter(more, 3)).any()
    assert (np.diff([step.sum() for step in steps]) > 0).all()


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (1, -30_000), (50, 1e6), (-1, 0)])
def test_the_grey_scale_does_not_matter(foam, gain, offset):
    scan, include, mask = foam
    grey = (scan.grey * float(gain) + offset).astype(np.float32)
    model = faith.train(grey, include, threshold=(scan.threshold - 0.5) * gain + offset, dark=gain < 0)
    assert disagreement(mask, model.apply(grey), scan) < 0.03


@pytest.mark.parametrize("whole", [True, False], ids=["read whole", "sampled"])
@pytest.mark.parametrize("noise", [0, 600])
def test_ten_times_the_volume_in_air_does_not_matter(foam, noise, whole, monkeypatch):
    scan, include, _ = foam
    padded = np.random.default_rng(0).normal(5000, noise, (224,) * 3).astype(np.uint16)
    padded[68:156, 68:156, 68:156] = scan.grey
    tight = faith.train(padded[60:164, 60:164, 60:164], include + 8, threshold=scan.threshold)
    if not whole:
        monkeypatch.setattr("napari_faith.training.sampling.scan_sample.WHOLE_VOXELS", 2**20)
        monkeypatch.setattr("napari_faith.training.sampling.scan_sample._BLOCK_VOXELS", 28**3)
    wide = faith.train(padded, include + 68, threshold=scan.threshold)
    assert disagreement(tight.apply(scan.grey), wide.apply(scan.grey), scan) < (0.05 if whole else 0.1)


def test_the_window_is_wider_for_a_solid():
    thin, thick = generated("vessels"), generated("cupping")
    assert trained(thin, first_clicks(thin, 10)).size < trained(thick, first_clicks(thick, 10)).size


def test_only_the_named_features_are_used(foam):
    scan, include, _ = foam
    model = trained(scan, include, features=["ridge", "edge"], size=5)
    assert (list(model.weights), model.size) == (["ridge", "edge"], 5)
    assert share_of_errors_left(model.apply(scan.grey), scan) < 0.5


def test_the_head_scan_gets_its_eye_sockets_and_little_else(shared):
    scan = faith.open_volume(shared / "scans" / "head.tif")
    include, exclude = faith.read_seeds(shared / "scans" / "head-seeds.csv")
    grey = np.asarray(scan.data)
    mask, bone = faith.train(scan, include, exclude, threshold=226).apply(grey) > 0, grey >= 226
    assert mask[*include.T].all()
    assert not mask[*exclude.T].any()
    assert mask[bone].all()
    assert (mask & ~bone).sum() <= 47_000
    assert (ndimage.distance_transform_edt(~bone)[mask] > 5).sum() <= 5_000


@pytest.mark.parametrize("user", range(2))
def test_on_the_head_include_seeds_do_not_undo_exclude_seeds(shared, user):
    scan, rng = faith.open_volume(shared / "scans" / "head.tif"), np.random.default_rng(user)
    walls, _ = faith.read_seeds(shared / "scans" / "head-seeds.csv")
    grey = np.asarray(scan.data)
    parts, _ = ndimage.label(grey >= 226, np.ones((3, 3, 3)))
    largest = np.argsort(-np.bincount(parts.ravel()))
    skull, holder = parts == largest[1], np.isin(parts, largest[2:4])
    body = ndimage.binary_fill_holes(grey > -400, axes=(1, 2))
    skin = body & ~ndimage.minimum_filter(body, 5) & ~ndimage.maximum_filter(grey >= 226, 7)
    exclude, near_holder = rng.permutation(np.argwhere(holder))[:2], ndimage.maximum_filter(holder, 5)
    for include in (None, rng.permutation(walls)[:4]):
        mask = faith.train(scan, include, exclude, threshold=226).apply(grey) > 0
        assert mask[near_holder].sum() < 0.1 * holder.sum()
        assert mask[skull].mean() > 0.98
        assert mask[skin].mean() < 0.02
