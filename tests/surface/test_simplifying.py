from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial import KDTree

import napari_faith as faith
from napari_faith.surface import patches
from napari_faith.surface.simplifying.triangles import square_to
from tests.run.scenes import use_blocks
from tests.surface.checks import assert_closed, ball, load


def before_and_after(mask, tolerance, **options):
    faith.mesh(mask, "full.ply", **options)
    summary = faith.mesh(mask, "small.stl", simplify=tolerance, **options)
    full, small = load("full.ply"), load("small.stl")
    assert (summary.vertices, summary.triangles) == (len(small.vertices), len(small.faces))
    assert (small.euler_number, small.body_count) == (full.euler_number, full.body_count)
    assert small.volume == pytest.approx(full.volume, rel=1e-5)
    return full, small


def distances(points, surface):
    """By trimesh, to the triangles nearby. One that is missed can only make a distance too long."""
    vertices, faces, owners = trimesh.remesh.subdivide_to_size(surface.vertices, surface.faces, 2, return_index=True)
    near = owners[KDTree(vertices[faces].mean(axis=1)).query(points, 24)[1]]
    repeated = np.repeat(points, near.shape[1], axis=0)
    closest = trimesh.triangles.closest_point(surface.triangles[near.ravel()], repeated)
    return np.linalg.norm(closest - repeated, axis=1).reshape(near.shape).min(axis=1)


def crossings(surface):
    """How often an edge passes through a triangle with which it shares no vertex, by solving for every pair."""
    count, (a, b, c) = 0, surface.triangles.transpose(1, 0, 2)
    low, high = surface.triangles.min(axis=1), surface.triangles.max(axis=1)
    for edge, (start, end) in zip(surface.edges_unique, surface.vertices[surface.edges_unique], strict=True):
        near = ((low <= np.maximum(start, end)) & (high >= np.minimum(start, end))).all(axis=1)
        near[near] = ~np.isin(surface.faces[near], edge).any(axis=1)
        sides = np.stack([b[near] - a[near], c[near] - a[near], np.broadcast_to(start - end, a[near].shape)], axis=2)
        solvable = np.abs(np.linalg.det(sides)) > 1e-6
        u, v, t = np.linalg.solve(sides[solvable], (start - a[near])[solvable, :, None])[..., 0].T
        count += np.count_nonzero((u > 0) & (v > 0) & (u + v < 1) & (t > 0) & (t < 1))
    return count


def test_the_check_for_crossings_finds_them():
    box = trimesh.creation.box()
    assert crossings(box) == 0
    assert crossings(box + box.copy().apply_translation((0.3, 0.4, 0.6))) > 0


def test_distances_to_triangles_are_trimeshs():
    rng = np.random.default_rng(0)
    triangles, points = rng.normal(size=(300, 3, 3)), rng.normal(size=(300, 3))
    ours = [square_to(tuple(p), tuple(map(tuple, t))) for p, t in zip(points.tolist(), triangles.tolist(), strict=True)]
    assert ours == pytest.approx(((trimesh.triangles.closest_point(triangles, points) - points) ** 2).sum(axis=1))


@pytest.mark.parametrize("tolerance", [0.25, 0.5])
def test_a_ball_across_blocks_stays_within_the_tolerance(tolerance):
    full, small = before_and_after(np.pad(ball(14), [(0, 0), (0, 0), (45, 0)]), tolerance)
    assert len(small.faces) < len(full.faces) / (5 if tolerance == 0.5 else 2)
    assert distances(full.vertices, small).max() <= tolerance + 1e-4
    assert distances(trimesh.sample.sample_surface(small, 3000, seed=0)[0], full).max() < 1.3 * tolerance


@pytest.mark.parametrize("tolerance", [0.5, 3])
def test_the_sides_of_a_thin_wall_never_meet(tolerance):
    full, small = before_and_after(np.pad(ball(11), 1) ^ ball(12), tolerance)
    assert len(small.faces) < len(full.faces) / 5
    assert crossings(small) == 0


@pytest.mark.parametrize("seed", range(8))
def test_any_mask_keeps_its_bodies_holes_and_volume(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.random(rng.integers(3, 14, 3)), seed % 3 / 2)
    monkeypatch.setattr(patches, "BLOCK", (7, 64)[seed % 2])
    _, small = before_and_after(
        noise > np.quantile(noise, rng.uniform(0.2, 0.8)), (0.5, 2)[seed // 4], smooth=seed // 6
    )
    assert crossings(small) == 0


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 64), (64, 64, 2)])
def test_specks_fibres_and_plates_survive(shape):
    before_and_after(np.ones(shape, bool), 10)


def test_chunks_bands_and_workers_change_nothing(monkeypatch):
    mask = np.pad(ball(9), [(0, 0), (53, 0), (53, 0)])
    faith.mesh(mask, "one.obj", simplify=0.5, workers=1)
    use_blocks(monkeypatch, (4, 30, 50))
    faith.mesh(da.from_array(mask, (5, 30, 50)), "two.obj", simplify=0.5, workers=2)
    assert Path("one.obj").read_bytes() == Path("two.obj").read_bytes()
    assert_closed(trimesh.load_mesh("two.obj", process=False))


def test_the_heads_face_needs_under_a_fifth_of_its_triangles(shared):
    scan = faith.open_volume(shared / "scans" / "head.tif")
    model = faith.train(scan, *faith.read_seeds(shared / "scans" / "head-seeds.csv"), threshold=226)
    faith.segment(scan, model, "face.nrrd", roi="10:50,150:220,90:170")
    full, small = before_and_after("face.nrrd", 0.5, scan=scan)
    assert len(small.faces) < len(full.faces) / 5
    for surface in (full, small):
        surface.vertices /= scan.spacing[::-1]
    assert distances(full.vertices[::8], small).max() < 0.501


@pytest.mark.parametrize("tolerance", [-1, 11, np.nan, "0.5"])
def test_an_impossible_tolerance_is_refused(tolerance):
    with pytest.raises(faith.FaithError, match="simplify"):
        faith.mesh(ball(2), "s.stl", simplify=tolerance)
