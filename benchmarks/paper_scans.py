"""Generated stand-ins for the paper's two scans, with its thresholds, windows and numbers of seeds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.quality_scans import Scan, field, image, solid, voxels, wall


class Experiment(NamedTuple):
    make: Callable[[np.random.Generator], Scan]
    size: int
    seeds: int


def wrapped_skull(rng: np.random.Generator, *, in_layers: bool) -> Scan:
    """A dry skull with thin patches. Its wrappings are brighter than those: one thick mass, or two layers of cloth."""
    radius = np.linalg.norm((voxels() - 44) * (1, 0.9, 1.1), axis=-1) + 0.8 * field(rng, 10)
    share, truth = wall(radius - 23, np.interp(field(rng, 8), [-0.2, 1], [0.55, 4]))
    cloth = wall(radius - 30, 3.5)[0] + wall(radius - 35.5, 3.5)[0] if in_layers else wall(radius - 33, 9)[0]
    density = 250 + 2900 * share + 950 * cloth * (1 + 0.08 * field(rng, 1.2))
    return Scan(image(rng, density, 0.75, 40).clip(0).astype("u2"), truth, 1541, walled=True)


def jaw(rng: np.random.Generator) -> Scan:
    """Three teeth whose roots are no brighter than the spongy bone that holds them."""
    z, y, x = np.moveaxis(voxels() - 44, -1, 0)
    across = np.hypot(y, (x + 13) % 26 - 13)
    depth = np.where(np.abs(x) < 39, 9 - np.hypot(across, z / 3.6), -9)
    bone = solid(np.minimum(20 - np.hypot(y, 0.55 * (z + 18)), -depth - 1.5)) * solid(2 * field(rng, 1.2) + 1)
    density = 3000 + 20_000 * bone + solid(depth) * np.interp(z, [-20, 20], [18_500, 26_000])
    return Scan(image(rng, density, 0.7, 400).astype("u2"), depth >= 0, 24_415)


EXPERIMENTS = {
    "Skull in padding": Experiment(partial(wrapped_skull, in_layers=False), 7, 54),
    "Skull in cloth": Experiment(partial(wrapped_skull, in_layers=True), 7, 54),
    "Teeth in a jaw": Experiment(jaw, 5, 166),
}
