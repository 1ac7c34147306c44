"""The passes of a run. Each block of a stage is a task, which reads and writes its own data.

A task gives the same bytes whenever and wherever it runs, so it is safe to run it twice.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid
from napari_faith.run.blocks.source import WindowReader
from napari_faith.run.blocks.stores import BitMask, Bits
from napari_faith.typing import Bools, Mask, Region, Shape, Voxels
from napari_faith.volume.arrays import foreground
from napari_faith.volume.regions import corner, extent, shifted, split, within

#: Called before each piece of computing. It may wait for a free core, and raises if the run is to stop.
Checkpoint = Callable[[], None]


class Tally(NamedTuple):
    kept: int = 0
    added: int = 0
    removed: int = 0
    #: Of the scan's voxels in the block, where no file can vouch for them.
    checksum: int = 0
    #: The size of the block's files, by which a resumed run sees that they are still whole.
    stored: int = 0

    @classmethod
    def comparing(cls, bits: Bits, reference: Bits) -> "Tally":
        found, plain, both = (int(np.bitwise_count(some).sum()) for some in (bits, reference, bits & reference))
        return cls(both, found - both, plain - both)


class Stage(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def grid(self) -> Grid: ...

    def run(self, index: int, checkpoint: Checkpoint) -> Tally: ...

    def files(self, index: int) -> Iterable[Path]: ...


class RegionMasker(Protocol):
    """The part of a ModelCore that a run uses."""

    @property
    def halo(self) -> tuple[int, int, int]: ...

    def global_mask(self, values: Voxels) -> Bools: ...

    def mask_of(self, data: Voxels, region: Region, *, origin: Sequence[int]) -> Mask: ...


@dataclass(frozen=True)
class ExistingMask:
    """The rule that reads an existing mask, or one label of a label map."""

    label: int | None = None
    halo = (0, 0, 0)

    def global_mask(self, values: Voxels) -> Bools:
        return foreground(values, self.label)

    def mask_of(self, data: Voxels, region: Region, *, origin: Sequence[int]) -> Mask:
        return self.global_mask(data[region]).view(np.uint8)


def stored_bytes(stage: Stage, index: int) -> int:
    total = 0
    for file in stage.files(index):
        with suppress(FileNotFoundError):  # an empty chunk has no file
            total += file.stat().st_size
    return total


def perform(stage: Stage, index: int, checkpoint: Checkpoint) -> Tally:
    return stage.run(index, checkpoint)._replace(stored=stored_bytes(stage, index))


class Target(NamedTuple):
    """A rule and where its mask goes. Later stages may need the global threshold's mask too, the `reference`."""

    rule: RegionMasker
    sink: ZarrMask | BitMask
    reference: BitMask | None = None


@dataclass(frozen=True)
class ThresholdStage:
    """Read the scan once, and apply each rule to it. With no `targets`, only take the checksums."""

    targets: tuple[Target, ...]
    source: WindowReader
    #: Where the mask starts in the scan.
    corner: Shape
    grid: Grid
    chunk: Shape
    checksums: bool
    name = "threshold"

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        both = found = plain = checksum = 0
        for pile, voxels, held in self._piles(index):
            checkpoint()
            if self.checksums:
                for part in split(pile, self.chunk):
                    checksum += _checksum(voxels[within(self.source.needed(part), held)], part)
            for rule, sink, keeps_reference in self.targets:
                checkpoint()
                masks = rule.mask_of(voxels, within(pile, held), origin=corner(held))
                for part in split(pile, self.chunk):
                    region = shifted(part, [-start for start in self.corner])
                    mask = masks[within(part, pile)]
                    reference = rule.global_mask(voxels[within(part, held)])
                    sink.write(region, mask)
                    if keeps_reference:
                        keeps_reference.write(region, reference)
                    found += int(np.count_nonzero(mask.view(np.bool_)))
                    plain += int(np.count_nonzero(reference))
                    both += int(np.count_nonzero(reference & mask.view(np.bool_)))
        return Tally(both, found - both, plain - both, checksum % 2**63)

    def files(self, index: int) -> Iterator[Path]:
        for store in (store for _, *stores in self.targets for store in stores):
            yield from store.files(self.grid.region(index)) if store else ()

    def needed(self, index: int) -> Region:
        """The voxels of the scan that a block depends on."""
        return self.source.needed(shifted(self.grid.region(index), self.corner))

    def _piles(self, index: int) -> Iterator[tuple[Region, Voxels, Region]]:
        """Piles of chunks, each with voxels around it and their box."""
        for window, voxels in self.source.windows(shifted(self.grid.region(index), self.corner)):
            for pile in split(window, self.source.read_cost.pile(extent(window), self.chunk)):
                yield pile, voxels, self.source.needed(window)


def _checksum(values: Voxels, region: Region) -> int:
    """A term of a sum, so that the order of the chunks is free, weighted so that their places are not."""
    from imagecodecs import deflate_crc32  # several times as fast as zlib's

    place = deflate_crc32(repr([span.start for span in region]).encode()) | 1
    return int(place * deflate_crc32(values.tobytes()))


@dataclass(frozen=True)
class PyramidStage:
    """Make one coarse level of an OME-Zarr mask."""

    mask: ZarrMask
    level: int

    @property
    def name(self) -> str:
        return f"level-{self.level}"

    @property
    def grid(self) -> Grid:
        return Grid(self.mask.levels[self.level].shape, self.mask.chunk)

    def run(self, index: int, checkpoint: Checkpoint) -> Tally:
        self.mask.shrink(self.level, self.grid.region(index))
        return Tally()

    def files(self, index: int) -> list[Path]:
        return [self.mask.file(self.level, self.grid.region(index))]
