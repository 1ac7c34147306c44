"""The part of a scan that training looks at: all of a small one, a bounded number of blocks of a large one."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_faith.cpus import available_cpus
from napari_faith.features.window import mirrored
from napari_faith.regions import Region, Sliceable, extent, grow, read, split, whole, within
from napari_faith.training.seeds import Points

#: A scan of up to this many voxels is read whole.
WHOLE_VOXELS = 2**25

_BLOCK_VOXELS = 48**3
#: So many blocks of a large scan are read, and so many of them kept.
_PROBED_BLOCKS, _SPREAD_BLOCKS = 512, 96
_SEED_BLOCKS = 24
#: Bounds the work where reading a block means decoding whole slices or chunks.
_DECODED_VOXELS = 2**28
_GLIMPSE_SHARE = 0.02
_GLIMPSE_VOXELS = 2**20
#: A seed's surroundings are read for its whole cell, and widely enough for any default K.
_SEED_CELL, _LEAST_SEED_RADIUS = 8, 9


class Block(NamedTuple):
    """Voxels of a scan of `shape`, from `region`. It stands for `weight` blocks like itself."""

    region: Region
    grey: NDArray[Any]
    shape: tuple[int, ...]
    weight: float = 1.0

    def core(self, halo: tuple[int, ...]) -> Region:
        """Where in `grey` a window is whole, or cut by the scan's own border and not just by the block's."""
        return tuple(
            slice(h if s.start else 0, max(s.stop - s.start - (h if s.stop < n else 0), h if s.start else 0))
            for s, h, n in zip(self.region, halo, self.shape, strict=True)
        )

    def window(self, point: list[int], halo: tuple[int, ...]) -> NDArray[Any]:
        """One of `windows`, but much quicker."""
        spans = [(i - h - s.start, i + h + 1 - s.start) for i, h, s in zip(point, halo, self.region, strict=True)]
        if all(start >= 0 and stop <= n for (start, stop), n in zip(spans, self.grey.shape, strict=True)):
            return self.grey[*(slice(*span) for span in spans)]
        return np.asarray(self.windows(np.array([point]), halo)[0])

    def windows(self, points: Points, halo: tuple[int, ...]) -> NDArray[Any]:
        """(n, z, y, x) windows around `points` of the scan, mirrored at its border."""
        local = points - [s.start for s in self.region]
        windows = np.empty((len(points), *(2 * h + 1 for h in halo)), self.grey.dtype)
        inner = ((local >= halo) & (local + halo < self.grey.shape)).all(axis=1)
        if inner.any():
            windows[inner] = sliding_window_view(self.grey, windows.shape[1:])[tuple((local[inner] - halo).T)]
        z, y, x = (
            mirrored(points[~inner, axis, None] + np.arange(-h, h + 1), n) - s.start
            for axis, (h, n, s) in enumerate(zip(halo, self.shape, self.region, strict=True))
        )
        windows[~inner] = self.grey[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
        return windows


class Survey:
    """What has been read stays, so a click reads no more than the surroundings of the new seed."""

    def __init__(self, scan: Sliceable) -> None:
        self.scan = scan
        self.shape = tuple(scan.shape)
        self.is_whole = math.prod(self.shape) <= WHOLE_VOXELS
        self._around: dict[tuple[int, ...], Block] = {}
        self._near: dict[tuple[int, ...], Block] = {}

    @cached_property
    def glimpse(self) -> NDArray[np.float64]:
        """Finite grey values for a histogram, for which at most about 2 % of a large scan is decoded."""
        if self.is_whole:
            parts = [self.spread[0].grey]
        else:
            cell = self._cell((1, 128, 128))
            share = _GLIMPSE_SHARE * math.prod(self.shape)
            count = int(np.clip(min(share, _DECODED_VOXELS / 2) / math.prod(cell), 1, 256))
            parts = self._in_parallel(lambda part: _thinned(read(self.scan, part), count), self._cells(cell, count))
        values = np.concatenate([_thinned(part, len(parts)) for part in parts]).astype(np.float64)
        finite: NDArray[np.float64] = values[np.isfinite(values)]
        return finite

    @cached_property
    def spread(self) -> list[Block]:
        """Blocks from all over the scan. They do not depend on the seeds."""
        if self.is_whole:
            return [self._read(whole(self.shape))]
        cell = self._cell(self._block_shape)
        cells = self._cells(cell, int(np.clip(_DECODED_VOXELS / math.prod(cell), 4, _PROBED_BLOCKS)))
        cut = partial(self._blocks_of, count=math.ceil(_PROBED_BLOCKS / len(cells)))
        return _most_varied([block for blocks in self._in_parallel(cut, cells) for block in blocks])

    def near(self, seeds: Points) -> list[Block]:
        """Further blocks, that hold seeds: evenly chosen, and the same whatever the order of the clicks."""
        corners = np.unique(seeds // self._block_shape * self._block_shape, axis=0).tolist()
        chosen = sorted(map(tuple, corners), key=hash)[:_SEED_BLOCKS]
        missing = [corner for corner in chosen if corner not in self._near]
        self._near.update(zip(missing, self._in_parallel(self._read_block_at, missing), strict=True))
        self._near = {corner: self._near[corner] for corner in chosen}
        return list(self._near.values())

    def windows(self, seeds: Points, halo: tuple[int, ...]) -> NDArray[Any]:
        if self.is_whole or not len(seeds):
            return self.spread[0].windows(seeds, halo)
        reach = max(*halo, _LEAST_SEED_RADIUS)
        keys = [(reach, *cell) for cell in (seeds // _SEED_CELL * _SEED_CELL).tolist()]
        if missing := sorted(set(keys) - self._around.keys()):
            if sum(block.grey.size for block in self._around.values()) > WHOLE_VOXELS:
                self._around = {key: self._around[key] for key in keys if key in self._around}
            self._around.update(zip(missing, self._in_parallel(self._read_cell, missing), strict=True))
        return np.stack([self._around[key].window(seed, halo) for key, seed in zip(keys, seeds.tolist(), strict=True)])

    def everything(self) -> Iterator[NDArray[Any]]:
        return (read(self.scan, part) for part in split(whole(self.shape), self._cell((16, 512, 512))))

    @cached_property
    def _block_shape(self) -> tuple[int, ...]:
        """A cube, or as many voxels in a flatter box where the scan is thin."""
        shape, voxels = [0, 0, 0], float(_BLOCK_VOXELS)
        for done, axis in enumerate(np.argsort(self.shape)):
            shape[axis] = min(round(voxels ** (1 / (3 - done))), self.shape[axis])
            voxels /= shape[axis]
        return tuple(shape)

    def _cell(self, least: tuple[int, ...]) -> tuple[int, ...]:
        """The smallest box of whole chunks that holds `least`."""
        chunks = getattr(self.scan, "chunksize", None) or getattr(self.scan, "chunks", None) or (1, 1, 1)
        return tuple(min(-(-n // c) * c, most) for n, c, most in zip(least, chunks, self.shape, strict=True))

    def _cells(self, cell: tuple[int, ...], count: int) -> list[Region]:
        return _scattered(whole(self.shape), cell, count)

    def _blocks_of(self, cell: Region, count: int) -> list[Block]:
        parts = _scattered(cell, self._block_shape, count)
        if math.prod(extent(cell)) > 4 * WHOLE_VOXELS:
            return [self._read(part) for part in parts]
        grey = read(self.scan, cell)
        return [Block(part, grey[within(part, cell)].copy(), self.shape) for part in parts]

    def _read_block_at(self, corner: tuple[int, ...]) -> Block:
        box = tuple(slice(c, c + n) for c, n in zip(corner, self._block_shape, strict=True))
        return self._read(grow(box, (4, 4, 4), self.shape))

    def _read_cell(self, key: tuple[int, ...]) -> Block:
        reach, *corner = key
        return self._read(grow(tuple(slice(c, c + _SEED_CELL) for c in corner), [reach] * 3, self.shape))

    def _read(self, region: Region) -> Block:
        return Block(region, read(self.scan, region), self.shape)

    @staticmethod
    def _in_parallel(function: Any, items: list[Any]) -> list[Any]:
        with ThreadPoolExecutor(min(available_cpus(), 4)) as pool:
            return list(pool.map(function, items))


def _scattered(region: Region, shape: tuple[int, ...], count: int) -> list[Region]:
    """Up to `count` boxes of the grid that `shape` lays over `region`, spread by a low-discrepancy sequence."""
    # Powers of the real root of x⁴ = x + 1, the golden ratio's counterpart in three dimensions.
    shares = (0.5 + np.outer(np.arange(count), 1.2207440846 ** -np.arange(1.0, 4))) % 1
    boxes = np.unique((shares * extent(region)).astype(int) // shape, axis=0) * shape
    return [
        tuple(slice(s.start + i, min(s.start + i + n, s.stop)) for s, i, n in zip(region, box, shape, strict=True))
        for box in boxes.tolist()
    ]


def _most_varied(blocks: list[Block]) -> list[Block]:
    """Blocks kept with a chance that grows with their contrast, so that few are spent on air."""
    if len(blocks) <= _SPREAD_BLOCKS:
        return blocks
    ranges = np.array([grey_range([block.grey]) for block in blocks])
    contrast = np.maximum(ranges[:, 1] - ranges[:, 0], 0)
    # Capped, lest a few blocks with metal in them make all the others look alike.
    interest = np.minimum(contrast / (np.sort(contrast)[-_SPREAD_BLOCKS // 8] or 1), 1) ** 2 + 0.002
    options = np.minimum(np.geomspace(0.01, 500, 400)[:, None] * interest, 1)
    chances = options[np.searchsorted(options.sum(axis=1), _SPREAD_BLOCKS)]
    kept = np.diff(np.floor(np.cumsum(np.r_[0.5, chances]))) > 0
    return [blocks[i]._replace(weight=chances.max() / chances[i]) for i in np.flatnonzero(kept)]


def grey_range(parts: Iterable[NDArray[Any]]) -> tuple[float, float]:
    """The least and greatest finite value in some arrays; (inf, -inf) if there is none."""
    low, high = math.inf, -math.inf
    for part in parts:
        finite = part[np.isfinite(part)] if part.dtype.kind == "f" else part
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return low, high


def _thinned(grey: NDArray[Any], parts: int) -> NDArray[Any]:
    most = _GLIMPSE_VOXELS // parts
    if grey.size <= most:
        return grey.ravel()
    return grey.flat[np.sort(np.random.default_rng(0).integers(grey.size, size=most))]
