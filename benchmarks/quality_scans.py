"""Generated scans with a known right answer, on each of which a global threshold fails in another way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from napari_faith.volume import Geometry, Volume

SHAPE = (88, 88, 88)


class Scan(NamedTuple):
    grey: np.ndarray
    truth: np.ndarray
    threshold: float
    dark: bool = False
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)
    #: The truth is made of whole walls, so that any other tunnel is a leak.
    walled: bool = False
    #: A box around each real canal, which runs along z.
    canals: tuple[tuple[slice, ...], ...] = ()

    @property
    def volume(self) -> Volume:
        return Volume(self.grey, Geometry(self.spacing))

    @property
    def global_mask(self) -> np.ndarray:
        return self.grey <= self.threshold if self.dark else self.grey >= self.threshold


def field(rng: np.random.Generator, grain: float | tuple[float, ...]) -> np.ndarray:
    """Smooth random values with mean 0 and standard deviation 1."""
    values = ndimage.gaussian_filter(rng.standard_normal(SHAPE), grain, mode="wrap")
    return (values - values.mean()) / values.std()


def zero_distance(values: np.ndarray) -> np.ndarray:
    """Signed distance in voxels to the surface on which a smooth field is 0."""
    return values / (np.linalg.norm(np.gradient(values), axis=0) + 1e-9)


def solid(depth: np.ndarray) -> np.ndarray:
    """The filled share of voxels whose centres lie `depth` inside a body."""
    return np.clip(depth + 0.5, 0, 1)


def wall(distance: np.ndarray, thickness: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The filled share of each voxel, and the voxels that count as the wall."""
    share = solid(thickness / 2 - distance) - solid(-thickness / 2 - distance)
    return share, np.abs(distance) <= np.maximum(thickness / 2, 0.5)


def image(rng: np.random.Generator, density: np.ndarray, blur: float | tuple[float, ...], noise: float) -> np.ndarray:
    return ndimage.gaussian_filter(density, blur) + noise * field(rng, 0.45)


def voxels() -> np.ndarray:
    return np.moveaxis(np.indices(SHAPE, dtype=float), 0, -1)


def foam(rng: np.random.Generator) -> Scan:
    """Closed cells with walls down to half a voxel; some are filled with a resin brighter than thin walls."""
    centres = rng.uniform(0, SHAPE, (45, 3))
    distance, nearest = KDTree(centres).query(voxels(), 2)
    apart = np.linalg.norm(centres[nearest[..., 0]] - centres[nearest[..., 1]], axis=-1)
    depth = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * apart)
    share, truth = wall(depth, np.interp(field(rng, 10), [-1.2, 1], [0.5, 3]))
    resin = (nearest[..., 0] < 9) * solid(depth - 4)
    return Scan(image(rng, 5000 + 30000 * share + 11000 * resin, 0.8, 600).astype("u2"), truth, 19500, walled=True)


def cracks(rng: np.random.Generator) -> Scan:
    """Dark cracks and pores in a casting that beam hardening darkens towards its middle."""
    opening = np.interp(field(rng, 9), [-0.6, 1.6], [0.35, 3])
    present = field(rng, 12) > -0.3
    share, truth = wall(zero_distance(field(rng, 14)), opening)
    pores = solid(2.5 - KDTree(rng.uniform(0, SHAPE, (25, 3))).query(voxels())[0])
    metal = 0.045 + 0.02 * (np.linalg.norm(voxels()[..., 1:] - 44, axis=-1) / 62) ** 2
    grey = image(rng, metal * (1 - np.maximum(share * present, pores)), 0.75, 0.0011)
    return Scan(grey.astype("f4"), (truth & present) | (pores >= 0.5), 0.03, dark=True)


def vessels(rng: np.random.Generator) -> Scan:
    """Winding vessels among organs and bright membranes, in slices twice as thick as a pixel is wide."""
    spacing = (2.0, 1.0, 1.0)
    steps = ndimage.gaussian_filter1d(rng.standard_normal((30, 400, 3)), 40, axis=1)
    steps *= 0.3 / np.linalg.norm(steps, axis=-1, keepdims=True)
    paths = rng.uniform(0.2, 0.8, (30, 1, 3)) * SHAPE * spacing + steps.cumsum(axis=1)
    distance, nearest = KDTree(paths.reshape(-1, 3)).query(voxels() * spacing, distance_upper_bound=6)
    radius = np.interp(nearest % 400, [0, 300], [3.2, 0.9])
    share = solid(radius - distance)
    organs = zero_distance(field(rng, (5, 10, 10)))
    tissue = 20 + 70 * solid(organs - 2) + 90 * wall(organs, 1.0)[0]
    grey = image(rng, tissue + (420 - tissue) * share, (0.5, 0.8, 0.8), 10)
    return Scan(grey.astype("i2"), distance <= np.maximum(radius, 1.1), 230, spacing=spacing)


def cupping(rng: np.random.Generator) -> Scan:
    """A solid part with a dark core, packed in granules as bright as that core."""
    depth = 30 - np.linalg.norm((voxels() - 44) * (0.9, 1, 1.2), axis=-1) + 2 * field(rng, 9)
    granules = solid(-depth - 3) * np.clip(2 * field(rng, 1.3), 0, 1)
    density = 25 + solid(depth) * np.interp(depth, [0, 22], [200, 125]) + 135 * granules
    return Scan(np.clip(image(rng, density, 0.7, 4), 0, 255).astype("u1"), depth >= 0, 182)


def scroll(rng: np.random.Generator) -> Scan:
    """Rolled sheets that fade in places, under heavy noise and streaks."""
    _, y, x = np.moveaxis(voxels() - 44, -1, 0)
    turns = (np.hypot(y, x) + 1.5 * field(rng, 10)) / 9 + np.arctan2(y, x) / (2 * np.pi)
    share, truth = wall((turns % 1 - 0.5) * 9, 1.6)
    inside = (np.hypot(y, x) < 38) & (np.hypot(y, x) > 6)
    density = 9000 + share * inside * np.interp(field(rng, 9), [-1, 1], [4500, 11000]) + 350 * field(rng, (1, 1, 25))
    return Scan(image(rng, density, 0.7, 480).astype("u2"), truth & inside, 13300, walled=True)


def grains(rng: np.random.Generator) -> Scan:
    """Dense grains, the small ones dimmed by blur, in a binder of two phases."""
    radii = 0.9 + 3 * rng.random(260) ** 2.5
    distance, nearest = KDTree(rng.uniform(0, SHAPE, (len(radii), 3))).query(voxels(), 3)
    depth = (radii[nearest] - distance).max(axis=-1)
    binder = 300 + 260 * solid(zero_distance(field(rng, 6)))
    return Scan(image(rng, binder + (1600 - binder) * solid(depth), 1.0, 22).astype("u2"), depth >= 0, 950)


def sponge(rng: np.random.Generator) -> Scan:
    """A lattice of struts at the limit of resolution, thinning from one side to the other."""
    lattice = field(rng, 2.2) - np.linspace(0.3, 1.3, SHAPE[2])
    density = 2000 + 9000 * solid(zero_distance(lattice))
    return Scan(image(rng, density, 1.6, 130).astype("u2"), lattice >= 0, 7300)


def shell(rng: np.random.Generator) -> Scan:
    """A finely sampled, noisy shell beside sediment: its walls are several voxels wide and still dim."""
    depth = zero_distance(field(rng, 18))
    share, truth = wall(depth, np.interp(field(rng, 14), [-1, 1], [2.5, 9]))
    sediment = solid(depth - 9) * (field(rng, 12) > 0)
    return Scan(image(rng, 8000 + 20000 * share + 9500 * sediment, 2.0, 900).astype("u2"), truth, 21500, walled=True)


def palate(rng: np.random.Generator) -> Scan:
    """A thin, wavy bone in flesh, pierced by sixteen canals. Nearby, a bright skin lines pockets of air."""
    z, y, x = np.moveaxis(voxels(), -1, 0)
    height = 44 + 4 * field(rng, 9)[0] + 0.15 * (x - 44)
    depth = (z - height) / np.linalg.norm(np.gradient(z - height), axis=0)
    share, truth = wall(depth, np.interp(field(rng, 7), [-0.5, 1.5], [0.55, 3.5]))
    centres = 17 + 18 * np.argwhere(np.ones((4, 4))) + rng.integers(-2, 3, (16, 2))
    apart, nearest = KDTree(centres).query(np.stack([y, x], axis=-1))
    rim = apart - rng.uniform(1.2, 2.6, len(centres))[nearest]
    air = np.minimum(zero_distance(field(rng, 7) - 0.3), np.abs(depth) - 14)
    flesh = 40 + 170 * wall(air + 1.5, 2.0)[0] - 1040 * solid(air)
    grey = image(rng, flesh + (1500 - flesh) * share * solid(rim), 0.75, 22)
    middles = np.c_[np.rint(height[0, *centres.T]).astype(int), centres]
    canals = tuple(tuple(slice(i - r, i + r + 1) for i, r in zip(m, (8, 4, 4), strict=True)) for m in middles)
    return Scan(grey.astype("i2"), truth & (rim > 0), 760, walled=True, canals=canals)


SCANS: dict[str, Callable[[np.random.Generator], Scan]] = {
    make.__name__: make for make in (foam, cracks, vessels, cupping, scroll, grains, sponge, shell, palate)
}
