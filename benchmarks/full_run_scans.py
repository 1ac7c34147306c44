"""Large uint16 scans that are quick to write, as they repeat one small tile."""

import os
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from napari_faith.demo import Demo


def cube(gigavoxels: float) -> tuple[int, int, int]:
    side = round((gigavoxels * 1e9) ** (1 / 3))
    return round(gigavoxels * 1e9 / side**2), side, side


def air_of(demo: Demo) -> tuple[float, float]:
    """The grey value and the noise of the demo scan's air."""
    margin = demo.volume.array[:3]
    return float(margin.mean()), float(margin.std())


def write_specimen(path: Path, shape: tuple[int, int, int], demo: Demo) -> None:
    """A cylinder packed with the demo's skull, which fills half of each slice. Around it is noisy air."""
    skull = np.asarray(demo.volume.array)
    air = np.random.default_rng(0).normal(*air_of(demo), (len(skull), 263, 271)).astype(np.uint16)
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape[1:]))
    inside = y**2 + x**2 < 2 / np.pi
    _write(
        path,
        shape,
        [np.where(inside, _tiled(a, shape), _tiled(b, shape)) for a, b in zip(skull, air, strict=True)],
    )


def write_dense(path: Path, shape: tuple[int, int, int], demo: Demo) -> None:
    """A foam with no air, whose grey values all lie near the threshold. A sixth of it is above."""
    rng = np.random.default_rng(1)
    # Larger than a chunk of the mask, so that the compression finds no repeats.
    foam = ndimage.gaussian_filter(rng.standard_normal((67, 263, 271), np.float32), 2, mode="wrap")
    _, noise = air_of(demo)
    grey = rng.normal(demo.threshold + 4 * noise * (foam / foam.std() - 1), noise).astype(np.uint16)
    _write(path, shape, [_tiled(image, shape) for image in grey])


def _tiled(image: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    return np.tile(image, np.floor_divide(shape[1:], image.shape) + 1)[: shape[1], : shape[2]]


def _write(path: Path, shape: tuple[int, int, int], images: list[np.ndarray]) -> None:
    slices = (images[z % len(images)] for z in range(shape[0]))
    tifffile.imwrite(path, slices, shape=shape, dtype=np.uint16, bigtiff=True, metadata={"axes": "ZYX"})
    with path.open("r+b") as file:
        os.fsync(file.fileno())  # or the system would write it out during a measurement
