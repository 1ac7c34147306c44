from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from napari_faith.inputs.labels import Label
from napari_faith.model import ModelCore
from napari_faith.picture import ADDED, KEPT, REMOVED, before_after
from napari_faith.volume import Geometry, Volume, as_volume

PLAIN = ModelCore.plain(100)


def with_seeds(include, exclude=()):
    return replace(PLAIN, include=np.reshape(include, (-1, 3)), exclude=np.array(exclude, int).reshape(-1, 3))


@pytest.fixture
def draw(tmp_path):
    def halves(scan, model, mask=None, origin=(0, 0, 0)):
        """The left and right columns, without the legend."""
        if mask is None:
            mask = model.apply(scan) if isinstance(scan, np.ndarray) else np.broadcast_to(0, scan.shape)
        before_after(as_volume(scan), [(Label.numbered(1), model)], mask, origin, tmp_path / "picture.png")
        with Image.open(tmp_path / "picture.png") as image:
            return np.array_split(np.asarray(image)[45:], 2, axis=1)

    return halves


def size_of(colour, pixels):
    """The height and width of all that has this colour."""
    places = np.argwhere((pixels == colour).all(axis=-1))
    return tuple(np.ptp(places, axis=0) + 1) if len(places) else None


def test_shows_what_was_kept_added_and_removed_to_scale(draw):
    scan, mask = np.zeros((5, 20, 40), np.uint8), np.zeros((5, 20, 40), np.uint8)
    scan[2, 2:6, 2:10] = mask[2, 2:6, 2:6] = mask[2, 10:11, 20:30] = 255
    volume = Volume(scan, Geometry((1, 2, 1)))
    left, right = draw(volume, with_seeds([2, 18, 38]), mask=mask)
    pixel = 560 // 40
    assert [size_of(c, left) for c in (KEPT, ADDED, REMOVED)] == [(8 * pixel, 8 * pixel), None, None]
    assert size_of(KEPT, right) == size_of(REMOVED, right) == (8 * pixel, 4 * pixel)
    assert size_of(ADDED, right) == (2 * pixel, 10 * pixel)


def test_seeds_are_marked_where_they_are_and_by_kind(draw):
    scan = np.full((1, 20, 20), 200)
    plain, ring, cross = (
        draw(scan, model)[0] for model in (PLAIN, with_seeds([0, 5, 15]), with_seeds(np.empty(0, int), [0, 5, 15]))
    )
    corner = np.argwhere((plain == KEPT).all(axis=-1)).min(axis=0)
    for marked in (ring, cross):
        centre = np.argwhere((marked != plain).any(axis=-1)).mean(axis=0) - corner
        assert centre / 28 == pytest.approx([5.5, 15.5], abs=0.1)
    assert (ring != cross).any()


def test_a_mask_of_a_region_is_placed_at_its_origin(draw):
    scan = np.zeros((9, 30, 30))
    scan[6, 12:14, 22:24] = 200
    left, right = draw(scan, with_seeds([[6, 19, 29], [0, 0, 0]]), mask=scan[5:8, 10:20, 20:], origin=(5, 10, 20))
    assert size_of(KEPT, left) == size_of(KEPT, right) == (112, 112)
    assert size_of(ADDED, right) is size_of(REMOVED, right) is None


class HugeScan:
    shape, dtype = (5000, 5000, 5000), np.dtype("u2")

    def __init__(self, chunks):
        self.chunks, self.reads = chunks, set()

    def __getitem__(self, region):
        self.reads.add(tuple((s.start, s.stop) for s in region))
        return np.zeros([s.stop - s.start for s in region], self.dtype)


def test_a_huge_scan_is_cropped_around_the_slices_with_most_seeds(draw):
    scan = HugeScan(None)
    seeds = [[z, 1000 + 9 * k, 4990 - k] for z, count in ((7, 1), (20, 3), (30, 4), (40, 3)) for k in range(count)]
    draw(scan, with_seeds([*seeds, [30, 0, 0]]))
    assert sorted(z for z, _, _ in scan.reads) == [(20, 21), (30, 31), (40, 41)]
    for _, (top, bottom), (left, right) in scan.reads:
        assert 800 < top < 1000 < 1027 < bottom < 1200
        assert (left, right) == (4720, 5000)


@pytest.mark.parametrize(("chunks", "axis"), [(None, 1), ((1, 5000, 5000), 0)])
def test_follows_the_view_that_was_clicked_in_unless_that_decodes_the_scan(draw, chunks, axis):
    scan = HugeScan(chunks)
    draw(scan, with_seeds([[10 * k, 77, 7 * k] for k in range(5)]))
    assert {read[axis][1] - read[axis][0] for read in scan.reads} == {1}


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 100, -1e38])
@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 2, 300)])
def test_a_constant_scan_without_seeds_is_drawn(draw, value, shape):
    left, right = draw(np.full(shape, value, np.float32), PLAIN)
    assert size_of(KEPT, left) == size_of(KEPT, right)
    if np.isfinite(value):
        assert (size_of(KEPT, left) is not None) == (value == 100)
