"""Boxes of voxels, and arrays from which a box can be read."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

#: A box in z, y, x. Every slice has an explicit start and stop, and no step.
Region = tuple[slice, ...]


class Sliceable(Protocol):
    """NumPy, Dask, Zarr and HDF5 arrays, and our own file readers."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, n) for n in shape)


def extent(region: Region) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in region)


def grow(region: Region, halo: Sequence[int], shape: Sequence[int]) -> Region:
    """`region` with `halo` more voxels on each side, as far as the volume has them."""
    return tuple(slice(max(s.start - h, 0), min(s.stop + h, n)) for s, h, n in zip(region, halo, shape, strict=True))


def widest(*halos: Sequence[int]) -> tuple[int, int, int]:
    z, y, x = map(max, zip(*halos, strict=True))
    return z, y, x


def shifted(region: Region, by: Sequence[int]) -> Region:
    return tuple(slice(span.start + step, span.stop + step) for span, step in zip(region, by, strict=True))


def overlap(one: Region, other: Region) -> Region | None:
    common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))
    return common if min(extent(common)) > 0 else None


def within(region: Region, outer: Region) -> Region:
    """`region` in the coordinates of an array that holds just `outer`."""
    return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in zip(region, outer, strict=True))


def split(region: Region, block: Sequence[int]) -> Iterator[Region]:
    """Blocks that cover `region`, x fastest."""
    return product(
        *(
            [slice(start, min(start + step, s.stop)) for start in range(s.start, s.stop, step)]
            for s, step in zip(region, block, strict=True)
        )
    )


def read(data: Sliceable, region: Region) -> NDArray[Any]:
    """The voxels of `region`, read on the calling thread."""
    part = data[region]
    if hasattr(part, "__dask_graph__"):
        # Callers are already workers: a nested pool could deadlock, and a default cluster client would ship data.
        part = part.compute(scheduler="synchronous")
    return np.asarray(part)
