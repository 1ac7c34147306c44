"""Several materials' masks, laid over each other as one map of labels 1, 2 and so on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid
from napari_faith.run.blocks.stages import Checkpoint, Tally
from napari_faith.run.blocks.stores import ArrayStore, BitMask, BitReader, Bits, unpacked
from napari_faith.typing import Mask, Region
from napari_faith.volume.regions import extent, split


@dataclass(frozen=True)
class BitPlanes:
    """A label map as a mask for each binary digit of its labels, which for a few is far less than a byte a voxel."""

    planes: tuple[BitMask, ...]

    def write(self, region: Region, labels: Mask) -> None:
        for digit, plane in enumerate(self.planes):
            plane.write(region, labels & np.uint8(1 << digit))

    def files(self, region: Region) -> Iterator[Path]:
        return (file for plane in self.planes for file in plane.files(region))


class LabelReader:
    """`BitPlanes` as an array."""

    dtype = np.dtype(np.uint8)

    def __init__(self, labels: BitPlanes) -> None:
        self._digits = [BitReader(plane) for plane in labels.planes]
        self.shape = self._digits[0].shape

    def __getitem__(self, key: object) -> Mask:
        labels = self._digits[0][key]
        for digit, reader in enumerate(self._digits[1:], 1):
            labels |= reader[key] << digit
        return labels


@dataclass(frozen=True)
class OverlayStage:
    """A later material wins a voxel. Each is counted against the `references`, laid over each other in the same way."""

    masks: tuple[BitMask, ...]
    references: tuple[BitMask, ...]
    sink: ZarrMask | BitPlanes
    notes: ArrayStore
    grid: Grid
    name = "overlay"

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        counts = np.zeros((len(self.masks), 3), np.int64)
        for part in split(self.grid.region(index), self.masks[0].chunk):
            checkpoint()
            labels = np.zeros(extent(part), np.uint8)
            shown = zip(_uncovered(self.masks, part), _uncovered(self.references, part), strict=True)
            for label, (bits, reference) in zip(range(len(self.masks), 0, -1), shown, strict=True):
                counts[label - 1] += Tally.comparing(bits, reference)[:3]
                if bits.any():
                    labels += unpacked(bits, labels.shape[2]) * np.uint8(label)
            self.sink.write(part, labels)
        self.notes.save("counts", self.grid.region(index), counts)
        return Tally()

    def files(self, index: int) -> list[Path]:
        region = self.grid.region(index)
        return [*self.sink.files(region), self.notes.file("counts", region)]

    def counts(self) -> NDArray[np.int64]:
        """The voxels kept, added and removed of each material, once all blocks are done."""
        total = np.zeros((len(self.masks), 3), np.int64)
        for index in range(len(self.grid)):
            total += self.notes.load("counts", self.grid.region(index))
        return total


def _uncovered(masks: Sequence[BitMask], chunk: Region) -> Iterator[Bits]:
    """From the last mask to the first, what no later one covers."""
    free: Bits | np.uint64 = ~np.uint64(0)
    for mask in reversed(masks):
        bits = mask.pile(chunk)
        yield bits & free
        free = ~bits & free
