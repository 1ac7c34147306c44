"""A function of a region, over a whole array: at once on threads for NumPy, lazily for Dask."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.cpus import available_cpus
from napari_faith.errors import FaithError
from napari_faith.regions import Region, grow, split, whole, within
from napari_faith.volume import Volume, as_volume

OfRegion = Callable[..., NDArray[Any]]

_BLOCK = (64, 96, 1024)


def over(array: Any, of_region: OfRegion, halo: tuple[int, ...], dtype: Any, name: str) -> Any:
    """`of_region(data, region, origin=…)` everywhere. `name` must identify it, as Dask caches by name."""
    volume = as_volume(array)
    if isinstance(array, Volume) or hasattr(array, "__dask_graph__"):
        return _lazily(volume.data, of_region, halo, dtype, name)
    result = np.empty(volume.shape, dtype)

    def fill(region: Region) -> None:
        result[region] = of_region(array, region)

    with ThreadPoolExecutor(available_cpus()) as pool:
        list(pool.map(fill, split(whole(volume.shape), _BLOCK)))
    return result


def _lazily(array: Any, of_region: OfRegion, halo: tuple[int, ...], dtype: Any, name: str) -> Any:
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    if np.isnan(array.shape).any():
        raise FaithError("The Dask array's size is unknown. Call its compute_chunk_sizes() first.")
    # Dask takes a halo from the next chunk only, so chunks thinner than it are joined.
    chunks = tuple(
        ensure_minimum_chunksize(min(max(h, 1), sum(sizes)), sizes) for h, sizes in zip(halo, array.chunks, strict=True)
    )
    depth = {axis: h if len(sizes) > 1 else 0 for axis, (h, sizes) in enumerate(zip(halo, chunks, strict=True))}
    padded = overlap(array.rechunk(chunks), depth, boundary="none")
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def of_chunk(block: NDArray[Any], block_id: Any = None) -> NDArray[Any]:
        region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, block_id, strict=True))
        grown = grow(region, halo, [edge[-1] for edge in edges])
        return of_region(block, within(region, grown), origin=[span.start for span in grown])

    meta = np.empty((0, 0, 0), dtype)
    result = padded.map_blocks(of_chunk, chunks=chunks, dtype=dtype, meta=meta, name=f"{name}-{padded.name}")
    return result.rechunk(array.chunks)
