"""A function of a region, over a whole array: at once on threads for NumPy, lazily for Dask."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from napari_faith.engine.driver import for_each
from napari_faith.errors import FaithError
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Halo, Region, Sliceable, Voxels
from napari_faith.volume.regions import corner, even_blocks, grow, split, whole, within

if TYPE_CHECKING:
    import dask.array as da

OfRegion = Callable[..., Voxels]

_BLOCK = (256, 256, 1024)


def at_once(array: Sliceable, of_region: OfRegion, dtype: type) -> Voxels:
    """Compute `of_region(array, region)` for the whole array, block by block on all cores."""
    result: Voxels = np.empty(array.shape, dtype)

    def fill(region: Region) -> None:
        result[region] = of_region(array, region)

    cpus = available_cpus()
    for_each(fill, list(split(whole(array.shape), even_blocks(array.shape, _BLOCK, cpus))), cpus)
    return result


def lazily(array: "da.Array", of_region: OfRegion, model: object, halo: Halo, dtype: type, name: str) -> "da.Array":
    """Map `of_region(model, data, region, origin=…)` over chunks. `model` may be delayed. Dask caches by `name`."""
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

    def of_chunk(block: Voxels, model: object, block_id: Sequence[int] = ()) -> Voxels:
        region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, block_id, strict=True))
        grown = grow(region, halo, [edge[-1] for edge in edges])
        return of_region(model, block, within(region, grown), origin=corner(grown))

    meta: Voxels = np.empty((0, 0, 0), dtype)
    result = padded.map_blocks(of_chunk, model, chunks=chunks, dtype=dtype, meta=meta, name=f"{name}-{padded.name}")
    rechunked: da.Array = result.rechunk(array.chunks)
    return rechunked
