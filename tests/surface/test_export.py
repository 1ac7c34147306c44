import tracemalloc

import dask.array as da
import numpy as np
import pytest
import trimesh
from scipy import ndimage

import napari_faith as faith
from napari_faith.errors import FaithError
from napari_faith.surface import mesh, patches
from napari_faith.volume import Geometry, Volume
from tests.run.scenes import use_blocks
from tests.surface.checks import assert_closed, ball, load, triangle_set

SUFFIXES = (".stl", ".ply", ".obj")


@pytest.mark.parametrize("seed", range(18))
def test_any_mask_in_any_blocks_gives_the_same_closed_surface(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 14, 3)) < rng.uniform(0.05, 0.95)
    mask[0, 0, 0] = True
    smooth, path = (0, 1, 2)[seed // 3 % 3], tmp_path / f"surface{SUFFIXES[seed % 3]}"
    mesh(mask, path, smooth=smooth)
    at_once = load(path)

    monkeypatch.setattr(patches, "BLOCK", int(rng.integers(2, 7)))
    use_blocks(monkeypatch, (4, 6, 8))
    summary = mesh(da.from_array(mask, (5, 7, 9)), path, smooth=smooth, workers=2, overwrite=True)
    in_blocks = load(path)
    assert triangle_set(in_blocks) == triangle_set(at_once)
    assert (summary.vertices, summary.triangles) == (len(in_blocks.vertices), len(in_blocks.faces))
    if path.suffix != ".stl":
        assert_closed(trimesh.load_mesh(path, process=False))


@pytest.mark.parametrize("smooth", [1, 3])
def test_smoothing_has_no_seams_where_the_halo_ends_inside_the_mask(smooth, tmp_path, monkeypatch):
    mask = np.random.default_rng(0).random((8, 8, 60)) < 0.25
    mesh(mask, tmp_path / "one.stl", smooth=smooth)
    monkeypatch.setattr(patches, "BLOCK", 9)
    mesh(mask, tmp_path / "many.stl", smooth=smooth)
    assert triangle_set(load(tmp_path / "many.stl")) == triangle_set(load(tmp_path / "one.stl"))


@pytest.mark.parametrize("axis", range(3))
def test_every_pair_of_neighbouring_cubes_is_manifold(axis, tmp_path):
    # An edge can belong to no more than two cubes, so this covers all masks.
    patterns = (np.arange(4096)[:, None] >> np.arange(12) & 1).reshape(16, 16, 16, 3, 2, 2)
    spaced = np.pad(patterns, [(0, 0)] * 3 + [(0, 1)] * 3).transpose(0, 3, 1, 4, 2, 5).reshape(64, 48, 48)
    mesh(np.moveaxis(spaced, 0, axis), tmp_path / "all.stl")
    assert load(tmp_path / "all.stl").is_watertight


def test_voxels_that_touch_at_a_corner_are_one_body(tmp_path):
    mask = np.zeros((5, 5, 5), bool)
    mask[0, 0, 0] = mask[1, 1, 1] = mask[2, 2, 1] = mask[4, 4, 4] = True
    mesh(mask, tmp_path / "s.ply")
    assert load(tmp_path / "s.ply").body_count == ndimage.label(mask, np.ones((3, 3, 3)))[1] == 2


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("direction", "bounds"),
    [
        (((1, 0, 0), (0, 1, 0), (0, 0, 1)), [[31.25, 21.5, 11], [33.75, 25.5, 17]]),
        (((-1, 0, 0), (0, 1, 0), (0, 0, 1)), [[31.25, 21.5, 3], [33.75, 25.5, 9]]),
        (((0, 1, 0), (0, 0, 1), (1, 0, 0)), [[31, 21.25, 11.5], [37, 23.75, 15.5]]),
    ],
)
def test_lies_at_the_scans_place_and_faces_outward(suffix, direction, bounds, tmp_path):
    mask = np.zeros((6, 8, 10), np.uint8)
    mask[1:4, 2:6, 3:8] = 255
    path = tmp_path / f"box{suffix}"
    summary = mesh(Volume(mask, Geometry((2, 1, 0.5), "µm", (10, 20, 30), direction)), path)
    surface = load(path)
    assert surface.bounds.tolist() == bounds
    assert (summary.volume, summary.area) == pytest.approx((surface.volume, surface.area))
    assert b"SPACE=LPS UNIT=um" in path.read_bytes()[:80]
    assert "µm³" in summary.summary()


def test_stl_normals_point_outward(tmp_path):
    mesh(ball(4), tmp_path / "s.stl")
    records = np.fromfile(tmp_path / "s.stl", [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("", "u2")], offset=84)
    assert np.linalg.norm(records["n"], axis=1) == pytest.approx(1)
    assert ((records["v"].mean(axis=1) - 6) * records["n"]).sum(axis=1).min() > 0


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_unit_cannot_break_the_header(suffix, tmp_path):
    unit = "日\nend_header\nv 1 2 3" * 9
    mesh(Volume(np.ones((1, 1, 1)), Geometry(unit=unit)), tmp_path / f"s{suffix}")
    assert len(load(tmp_path / f"s{suffix}").faces) == 8


def test_tiny_voxels_far_from_the_origin_get_double_precision_or_a_message(tmp_path):
    volume = Volume(ball(3), Geometry((1e-4,) * 3, "mm", (5000, 0, 0)))
    with pytest.raises(FaithError, match=r"single precision.*\.ply"):
        mesh(volume, tmp_path / "s.stl")
    assert not list(tmp_path.iterdir())
    for name in ("s.ply", "s.obj"):
        summary = mesh(volume, tmp_path / name, smooth=2)
        surface = trimesh.load_mesh(tmp_path / name)
        assert surface.is_watertight
        assert len(surface.vertices) == summary.vertices


@pytest.mark.parametrize("values", [[0, -3, 0], [np.nan, 0.01, 0], np.array([0, 256, 0], ">u2")])
def test_any_value_but_zero_and_nan_is_foreground(values, tmp_path):
    mesh(np.reshape(values, (1, 1, 3)), tmp_path / "s.STL")
    assert load(tmp_path / "s.STL").bounds.tolist() == [[0.5, -0.5, -0.5], [1.5, 0.5, 0.5]]


def test_a_full_mask_gives_the_box_of_the_scan(tmp_path):
    mesh(np.ones((20, 64, 70), bool), tmp_path / "s.ply")
    surface = load(tmp_path / "s.ply")
    assert surface.bounds.tolist() == [[-0.5, -0.5, -0.5], [69.5, 63.5, 19.5]]
    assert surface.volume == pytest.approx(20 * 64 * 70, rel=0.002)


def test_a_large_mask_is_never_held_whole(tmp_path):
    mask = np.broadcast_to(np.pad(np.ones((9, 9), np.uint8), (0, 503)), (512, 512, 512))
    mesh(ball(1), tmp_path / "imports.stl")
    tracemalloc.start()
    try:
        mesh(mask, tmp_path / "s.stl", workers=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < mask.size / 4


def test_the_output_appears_only_when_complete(tmp_path):
    path, calls = tmp_path / "s.stl", []
    mesh(np.ones((130, 2, 2)), path, progress=lambda *call: calls.append((*call, path.exists())))
    done, totals, exists = zip(*calls, strict=True)
    assert (list(done), set(totals), any(exists)) == (sorted(done), {done[-1]}, False)
    assert len(set(done)) >= 3
    assert list(tmp_path.iterdir()) == [path]


def test_cancelling_keeps_the_old_file(tmp_path):
    def cancel(done, total):
        raise KeyboardInterrupt

    path = tmp_path / "s.ply"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        mesh(np.ones((130, 2, 2)), path, progress=cancel, overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": np.zeros((3, 3, 3))}, "empty"),
        ({"mask": np.ones((3, 3))}, "three axes"),
        ({"mask": Volume(np.ones((3, 3, 3)), Geometry((0, 1, 1)))}, "spacing"),
        ({"output": "s.vtk"}, r"\.stl, \.ply, \.obj"),
        ({"output": "old.stl"}, "exists"),
        ({"output": "missing/s.stl"}, "does not exist"),
        ({"output": "folder.stl", "overwrite": True}, "is a folder"),
        ({"smooth": -1}, "from 0 to 20"),
        ({"smooth": 21}, "from 0 to 20"),
        ({"smooth": 1.5}, "whole number"),
        ({"workers": 0}, "whole number from 1"),
    ],
)
def test_bad_input_writes_nothing(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.stl").write_bytes(b"old")
    (tmp_path / "folder.stl").mkdir()
    with pytest.raises(FaithError, match=message):
        mesh(**{"mask": ball(2), "output": "s.stl"} | change)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder.stl", "old.stl"]
    assert (tmp_path / "old.stl").read_bytes() == b"old"


def test_the_mask_itself_is_never_replaced(tmp_path):
    path = tmp_path / "raw.obj"
    path.write_bytes(b"\1" * 8)
    with pytest.raises(FaithError, match="is one of the inputs"):
        mesh(Volume(np.ones((2, 2, 2)), path=path, files=(path,)), path, overwrite=True)


def test_the_head_is_watertight_and_encloses_its_volume(shared, tmp_path):
    scan = faith.open_volume(shared / "scans" / "head.tif")
    model = faith.train(scan, *faith.read_seeds(shared / "scans" / "head-seeds.csv"), threshold=226)
    mask = model.apply(scan.array[:, :, :])
    mesh(Volume(mask, scan.geometry), tmp_path / "head.stl")
    volume = np.count_nonzero(mask) * np.prod(scan.spacing)
    assert load(tmp_path / "head.stl").volume == pytest.approx(volume, rel=0.1)
