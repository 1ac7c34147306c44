from decimal import Decimal, localcontext

import numpy as np
import pytest

from napari_faith.training.paper import minimum_cross_entropy


def cross_entropy(values, threshold, floor):
    """Li and Lee's criterion as defined, to 40 digits."""
    total = Decimal(0)
    with localcontext(prec=40):
        for group in (values[values < threshold], values[values >= threshold]):
            heights = [max(Decimal(float(value)) - Decimal(floor), Decimal(0)) for value in group]
            mean = sum(heights) / len(heights)
            total += sum(height * (height / mean).ln() for height in heights if height)
    return float(total)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "floor"),
    [
        ("u1", 0, 255, 0),
        ("u1", 0, 4, 0),
        (">u2", 60_000, 65_535, 0),
        ("i2", -3024, 32_000, -1000),
        ("i4", 2e9, 2e9 + 50, 0),
        ("f4", -1e-6, 1e-5, -1e-6),
    ],
)
def test_matches_an_exhaustive_search(dtype, low, high, floor):
    rng = np.random.default_rng(0)
    for _ in range(6):
        window = (low + (high - low) * rng.random((3, 3, 3)) ** rng.uniform(0.5, 3)).astype(dtype)
        values = window.ravel().astype(float)
        best = min(cross_entropy(values, level, floor) for level in np.unique(np.maximum(values, floor))[1:])
        found = minimum_cross_entropy(window, floor=floor)
        assert cross_entropy(values, found, floor) == pytest.approx(best, rel=1e-9, abs=0)


def test_lies_midway_between_the_classes():
    assert minimum_cross_entropy([10, 11, 12, 200, 210], floor=0) == 106


def test_values_below_the_floor_count_as_the_floor():
    assert minimum_cross_entropy([-3024, -1000, 400, 500], floor=-1000) == -300


def test_neighbouring_floats_are_still_split():
    window = np.array([1, np.nextafter(1, 2)])
    assert (window >= minimum_cross_entropy(window, floor=0)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("window", "expected"),
    [([7, 7, 7], 7), ([-9, -8], -5), ([np.nan, np.nan], -5), ([np.nan, 1, np.inf, 9, -np.inf], 5)],
)
def test_degenerate_windows(window, expected):
    assert minimum_cross_entropy(window, floor=-5) == expected
