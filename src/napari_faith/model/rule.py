"""The decision x ≥ θ(U) for one region of a scan, tile by tile, on the calling thread."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_faith.features import CustomFeature
from napari_faith.features.space import EVERY_VOXEL, Space, WeightedSum
from napari_faith.features.tiles import Workspace, decide, tile_shape
from napari_faith.model.confinement import Confinement
from napari_faith.regions import Region, Sliceable, extent, grow, read, split, within


class Rule:
    def __init__(
        self,
        space: Space,
        weights: Mapping[str, float],
        custom: Mapping[str, CustomFeature],
        limits: tuple[float, float],
        confinement: Confinement | None,
        *,
        zero_border: bool,
    ) -> None:
        self.confinement = confinement
        self._space = space
        self._sum = WeightedSum(space, weights, custom)
        self._adapts = any(weights.values())
        self._border = space.halo if zero_border else (0, 0, 0)
        self.halo = max(self._sum.halo, self._border)
        low, high = sorted(np.float32(space.level(limit)) for limit in limits)
        self._limits = low, high
        # The outcome is certain below the lowest possible threshold, and from the highest upwards.
        self._undecided = np.nextafter(low, np.float32(-np.inf)), high

    def global_mask(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        threshold: float = self._space.threshold
        if values.dtype.kind in "iu":
            # Against a whole number NumPy compares in the scan's own type, several times faster.
            threshold = int(np.floor(threshold) if self._space.dark else np.ceil(threshold))
        elif values.dtype.itemsize < 4:
            values = values.astype(np.float32)
        return values <= threshold if self._space.dark else values >= threshold

    def mask(self, data: Sliceable, region: Region, origin: Sequence[int]) -> NDArray[np.uint8]:
        block, wanted, origin = self._read(data, region, origin)
        mask = np.empty(extent(wanted), np.uint8)
        workspace = Workspace()
        for part, adapts in self._tiles(wanted, origin):
            out = mask[within(part, wanted)]
            if adapts is not False:
                out[:] = self._decide(block, part, *self._sum.over(block, part, self._undecided, workspace))
            if adapts is not True:
                np.copyto(out, self.global_mask(block[part]), where=np.logical_not(adapts))
        for axis, (span, width, length) in enumerate(zip(wanted, self._border, block.shape, strict=True)):
            if width and length > 1:  # a single image has no border along z
                index = np.arange(span.start, span.stop)
                mask.swapaxes(0, axis)[(index < width) | (index >= length - width)] = 0
        return mask

    def thresholds(self, data: Sliceable, region: Region, origin: Sequence[int]) -> NDArray[np.float32]:
        block, wanted, origin = self._read(data, region, origin)
        space, workspace = self._space, Workspace()
        thresholds = np.full(extent(wanted), space.threshold, np.float32)
        for part, adapts in self._tiles(wanted, origin):
            if adapts is False:
                continue
            tile, shift = self._sum.over(block, part, EVERY_VOXEL, workspace)
            level = np.clip(shift[..., : extent(part)[2]], *self._limits).astype(np.float64)
            local = (space.threshold + level * (space.sign * space.noise)).astype(np.float32)
            # Rounding must not put the threshold on the other side of a voxel than the mask has it.
            grey, inside = block[part].astype(np.float32), self._decide(block, part, tile, shift) > 0
            flipped = (inside != (grey <= local if space.dark else grey >= local)) & np.isfinite(grey)
            beyond = np.nextafter(grey[flipped], np.float32(space.sign * np.inf))
            local[flipped] = np.where(inside[flipped], grey[flipped], beyond)
            np.copyto(thresholds[within(part, wanted)], local, where=adapts)
        return thresholds

    def _read(self, data: Sliceable, region: Region, origin: Sequence[int]) -> tuple[Any, Region, list[int]]:
        grown = grow(region, self.halo, data.shape)
        return (
            read(data, grown),
            within(region, grown),
            [o + g.start for o, g in zip(origin, grown, strict=True)],
        )

    def _tiles(self, region: Region, origin: Sequence[int]) -> Iterator[tuple[Region, Any]]:
        """Each tile, and where in it the threshold adapts: True, False or an array."""
        if 0 in extent(region):
            return
        for part in split(region, tile_shape(extent(region), self.halo)):
            if self.confinement is None or not self._adapts:
                yield part, self._adapts
            else:
                placed = tuple(slice(s.start + o, s.stop + o) for s, o in zip(part, origin, strict=True))
                inside = self.confinement.covers(placed)
                yield part, inside if inside.any() else False

    def _decide(self, block: NDArray[Any], part: Region, tile: Any, shift: Any) -> NDArray[np.uint8]:
        mask = np.empty(extent(part), np.uint8)
        decide(tile, self._sum.halo, shift, self._limits, mask)
        if block.dtype.kind == "f":
            mask &= ~np.isnan(block[part])
        return mask
