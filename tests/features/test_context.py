"""The context, against a loop over cells, the reference for a window, and SciPy's interpolation."""

import numpy as np
import pytest
from scipy import ndimage

from napari_faith.features.catalogue import CONTEXT
from napari_faith.features.context import Cells, Context
from napari_faith.features.space import FeatureSpace
from napari_faith.features.tiles import Tile, Workspace, flat
from napari_faith.volume.regions import corner, extent, grow, whole, within

ASPECTS = [(1.0, 1.0, 1.0), (1.57, 1.0, 1.0), (1.0, 2.2, 6.0)]


def scan_of(shape, seed=0):
    return (100 + 300 * ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)).astype(np.float32)


def expected_features(scan, space, points):
    cells, levels = Cells(space.aspect), space.level(scan.astype(float))
    counts = [-(-n // side) for n, side in zip(scan.shape, cells.sides, strict=True)]
    means, rows = np.empty((2, *counts)), []
    for index in np.ndindex(*counts):
        cell = levels[*(slice(i * side, (i + 1) * side) for i, side in zip(index, cells.sides, strict=True))]
        means[:, *index] = cell.mean(), (cell >= 0).mean()
    for name in CONTEXT:
        width, kind = name.split(":")
        source = ("inner_" if width == "wide" else "") + kind.replace("share", "smooth")
        padded = np.pad(means[int(kind == "share")], np.c_[cells.space.halo, cells.space.halo], "reflect")
        grid = cells.space.features(padded[None], [source], {}).reshape(counts)
        rows.append(ndimage.map_coordinates(grid, ((points + 0.5) / cells.sides - 0.5).T, order=1, mode="nearest"))
    return np.array(rows)


@pytest.mark.parametrize("aspect", ASPECTS)
@pytest.mark.parametrize("shape", [(21, 30, 47), (1, 9, 530)])
@pytest.mark.parametrize("dark", [False, True])
def test_the_features_and_their_weighted_sum(aspect, shape, dark):
    scan, space, rng = scan_of(shape), FeatureSpace(104.0, dark, aspect=aspect, noise=2.0), np.random.default_rng(1)
    points, context = rng.integers(shape, size=(200, 3)), Context(scan, whole(shape), (0, 0, 0), space)
    expected = expected_features(scan, space, points)
    np.testing.assert_allclose(context.features(points), expected, atol=2e-3)

    weights, sums = dict(zip(CONTEXT, rng.normal(size=len(CONTEXT)), strict=True)), np.zeros(200, np.float32)
    tile, cells = Tile(scan, whole(shape), (1, 2, 3), Workspace()), context.weighted(weights)
    context.add(cells, tile, tile.places(points), sums)
    flat(everywhere := tile.array("sum")).fill(0)
    context.add_over(cells, tile, everywhere)
    np.testing.assert_array_equal(everywhere[*points.T], sums)
    np.testing.assert_allclose(sums, [space.in_levels(name, w) for name, w in weights.items()] @ expected, atol=0.01)


@pytest.mark.parametrize("aspect", ASPECTS)
@pytest.mark.parametrize("start", range(28, 32))
def test_a_block_with_its_halo_gives_the_same_bits_and_one_with_less_does_not(aspect, start):
    scan, space, weights = scan_of((75, 75, 75)), FeatureSpace(104.0, aspect=aspect), dict.fromkeys(CONTEXT, 1.0)
    region = (slice(start, start + 9),) * 3
    points = np.argwhere(np.ones(extent(region)))

    def sums(held):
        context, out = Context(scan[held], within(region, held), corner(held), space), np.zeros(len(points), np.float32)
        tile = Tile(scan[held], within(region, held), (0, 0, 0), Workspace())
        context.add(context.weighted(weights), tile, tile.places(points), out)
        return out

    expected, halo = np.zeros(len(points), np.float32), Cells(aspect).halo
    everywhere = Context(scan, whole(scan.shape), (0, 0, 0), space)
    tile = Tile(scan, region, (0, 0, 0), Workspace())
    everywhere.add(everywhere.weighted(weights), tile, tile.places(points), expected)
    np.testing.assert_array_equal(sums(grow(region, halo, scan.shape)), expected)
    assert (sums(grow(region, np.subtract(halo, 4).clip(0).tolist(), scan.shape)) != expected).any()


def test_nan_counts_as_the_background():
    scan, space = scan_of((12, 12, 12)), FeatureSpace(104.0, floor=60.0)
    holes = np.random.default_rng(0).random(scan.shape) < 0.2
    one, other = (
        Context(np.where(holes, fill, scan).astype(np.float32), whole(scan.shape), (0, 0, 0), space)
        for fill in (np.nan, 60)
    )
    np.testing.assert_array_equal(one.features(np.argwhere(holes)), other.features(np.argwhere(holes)))
