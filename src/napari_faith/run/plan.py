"""From what the user asked for to a list of stages that fits the machine."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.run.blocks.layout import Grid, Layout, ReadCost, choose_layout, choose_window
from napari_faith.run.blocks.source import WindowReader
from napari_faith.run.blocks.stages import PyramidStage, RegionMasker, Stage, ThresholdStage
from napari_faith.run.blocks.stores import ArrayStore, BitMask
from napari_faith.run.options import CleanUp
from napari_faith.run.output.record import is_zarr
from napari_faith.run.output.staging import Staging
from napari_faith.system.resources import available_cpus, available_memory
from napari_faith.typing import Json, Region, Shape
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.arrays import decoded_unit
from napari_faith.volume.regions import corner, extent, whole

#: What Python, the libraries and the compiled kernels take in each process, before any voxel.
BASE_BYTES = 300 * 2**20


@dataclass(frozen=True)
class Job:
    """All that decides what the mask is."""

    volume: Volume
    rule: RegionMasker
    region: Region
    steps: CleanUp
    value: int
    #: The model's fingerprint, if there is a model.
    fingerprint: str | None = None
    #: What else the record is to say.
    notes: Json = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return extent(self.region)

    @property
    def corner(self) -> Shape:
        return corner(self.region)

    @property
    def geometry(self) -> Geometry:
        """Where the mask lies: a region keeps its place in the scan's space."""
        z, y, x, _ = (self.volume.geometry.affine @ np.array([*self.corner, 1])).tolist()
        return replace(self.volume.geometry, origin=(z, y, x))

    @property
    def cleans(self) -> bool:
        return self.steps.acts

    @property
    def read_cost(self) -> ReadCost:
        scan = self.volume
        return ReadCost(self.shape, scan.shape, scan.dtype.itemsize, self.rule.halo, decoded_unit(scan.array))


@dataclass(frozen=True)
class Resources:
    #: Tasks that run at once, in all and in one process.
    workers: int
    threads: int
    #: Bytes for one process, and whether the user chose that number.
    memory: int
    memory_is_chosen: bool
    #: Whether each block is sent to its worker in one piece.
    whole_blocks: bool = False

    @classmethod
    def local(cls, workers: int | None, memory_limit: int | None) -> "Resources":
        workers = workers or available_cpus()
        return cls(workers, workers, memory_limit or available_memory() // 2, memory_limit is not None)

    @property
    def budget(self) -> int:
        return max(self.memory - BASE_BYTES, 0) // self.threads

    def layout(self, job: Job) -> Layout:
        return choose_layout(job.read_cost, workers=self.workers, budget=self.budget, whole_blocks=self.whole_blocks)

    def fit(self, job: Job, layout: Layout) -> tuple[Shape, int, int]:
        """The window to read, and how many threads of one process have room to compute and to read ahead."""
        window = choose_window(job.read_cost, layout, budget=self.budget)
        need = max(job.read_cost.memory(window, layout.chunk), layout.clean_up_bytes if job.cleans else 0)
        room = (self.memory - BASE_BYTES) // need
        if room < 1 and self.memory_is_chosen:
            raise FaithError(
                f"A memory limit of {self.memory / 2**20:,.0f} MiB is too low for this scan. "
                f"Allow at least {math.ceil((BASE_BYTES + need) / 2**20)}MiB."
            )
        threads = max(min(self.threads, room), 1)
        # Reading plain voxels is mostly waiting. Decoding is work, for which there is no spare core.
        readers = (threads + 1) // 2 if job.read_cost.unit is None else 0
        return window, threads, max(min(readers, room - threads), 0)


@dataclass(frozen=True)
class Plan:
    threshold: ThresholdStage
    #: The stages up to the finished mask; the last one's tallies are the run's counts.
    masking: list[Stage]
    pyramid: list[Stage]
    result: ZarrMask | BitMask


def make_plan(job: Job, staging: Staging, window: Shape) -> Plan:
    layout = staging.layout

    def store(name: str) -> ArrayStore:
        return ArrayStore(staging.work / name, staging.scratch)

    def bits(name: str) -> BitMask:
        return BitMask(store("masks"), name, job.shape, layout.chunk)

    result: ZarrMask | BitMask = bits("result")
    pyramid: list[Stage] = []
    if is_zarr(output := staging.new / staging.destination.path.name):
        result = ZarrMask(output, staging.scratch, job.shape, layout.chunk, job.geometry, job.value)
        pyramid = [PyramidStage(result, level) for level in range(2, len(result.levels))]

    source = WindowReader(job.volume.array, whole(job.volume.shape), job.read_cost, window)
    grid = Grid(job.shape, layout.block)
    threshold = ThresholdStage(job.rule, source, job.corner, grid, layout.chunk, not job.volume.files, result)
    if not job.cleans:
        return Plan(threshold, [threshold], pyramid, result)

    from napari_faith.run.cleanup.stages import ComponentFilter

    mask = bits("found")
    reference = bits("global") if job.fingerprint else mask
    threshold = replace(threshold, sink=mask, reference=None if reference is mask else reference)
    masking: list[Stage] = [threshold]
    grid = Grid(job.shape, layout.clean_up_block)
    if job.steps.drops_parts:
        sink = bits("sieved") if job.steps.fill_holes else result
        masking += ComponentFilter(job.steps, False, mask, reference, sink, store("parts"), grid, job.corner).stages()
        mask = bits("sieved")
    if job.steps.fill_holes:
        masking += ComponentFilter(job.steps, True, mask, reference, result, store("holes"), grid, job.corner).stages()
    return Plan(threshold, masking, pyramid, result)
