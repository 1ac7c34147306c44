"""From what the user asked for to a list of stages that fits the machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import Label
from napari_faith.inputs.limits import MAX_VOXELS
from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.io.metadata.mask_record import is_zarr
from napari_faith.run.blocks.label_map import BitPlanes, OverlayStage
from napari_faith.run.blocks.layout import Grid, Layout, ReadCost, choose_layout, choose_window
from napari_faith.run.blocks.source import WindowReader
from napari_faith.run.blocks.stages import ExistingMask, PyramidStage, RegionMasker, Stage, Target, ThresholdStage
from napari_faith.run.blocks.stores import ArrayStore, BitMask
from napari_faith.run.output.staging import Staging
from napari_faith.system.resources import available_cpus, available_memory
from napari_faith.typing import Json, Region, Shape
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.arrays import decoded_unit
from napari_faith.volume.regions import corner, extent, whole, widest

#: What Python, the libraries and the compiled kernels take in each process, before any voxel.
BASE_BYTES = 300 * 2**20


class Recipe(NamedTuple):
    """For one material's mask."""

    rule: RegionMasker
    steps: CleanUp
    label: Label


@dataclass(frozen=True)
class Job:
    """All that decides what the mask is. With several recipes, it is a label map."""

    volume: Volume
    recipes: tuple[Recipe, ...]
    region: Region
    #: The models' fingerprint, if there are any.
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
        return any(recipe.steps.acts for recipe in self.recipes)

    @property
    def is_label_map(self) -> bool:
        return len(self.recipes) > 1

    @property
    def legend(self) -> tuple[Label, ...]:
        return tuple(recipe.label for recipe in self.recipes)

    @property
    def value(self) -> int:
        """What a mask's foreground is stored as."""
        return self.legend[0].value

    @property
    def options(self) -> Json:
        """As the record and an interrupted run hold them."""
        options: Json = {"roi": [[span.start, span.stop] for span in self.region]}
        if self.is_label_map:
            return options | {"materials": [recipe.steps.to_dict() for recipe in self.recipes]}
        ((rule, steps, _),) = self.recipes
        label = {"label": rule.label} if isinstance(rule, ExistingMask) and rule.label is not None else {}
        return options | steps.to_dict() | {"value": self.value} | label

    @property
    def read_cost(self) -> ReadCost:
        scan, halo = self.volume, widest(*(recipe.rule.halo for recipe in self.recipes))
        return ReadCost(self.shape, scan.shape, scan.dtype.itemsize, halo, decoded_unit(scan.array))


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
        if opening := max(recipe.steps.solid for recipe in job.recipes):
            need = max(need, layout.solid_bytes(job.shape, opening))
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
    #: The stages up to the finished mask. The last one has the run's counts.
    masking: list[Stage]
    pyramid: list[Stage]
    result: ZarrMask | BitMask | BitPlanes


@dataclass(frozen=True)
class Workbench:
    """Where a mask of `shape`, which starts at `corner` in the scan, is kept between its stages."""

    store: Callable[[str], ArrayStore]
    layout: Layout
    shape: Shape
    corner: Shape

    @property
    def piles(self) -> Grid:
        return Grid(self.shape, self.layout.clean_up_block)

    def bits(self, name: str) -> BitMask:
        return BitMask(self.store("masks"), name, self.shape, self.layout.chunk)

    def clean_up(
        self, steps: CleanUp, found: BitMask, reference: BitMask, result: ZarrMask | BitMask, tag: str = ""
    ) -> list[Stage]:
        """`tag` sets one material's files and journals apart."""
        from napari_faith.run.cleanup.stages import ComponentFilter

        def stages(name: str, mask: BitMask, sink: ZarrMask | BitMask) -> list[Stage]:
            notes = self.store(name + tag)
            return ComponentFilter(
                steps, name == "holes", mask, reference, sink, notes, self.piles, self.corner
            ).stages()

        if not steps.fill_holes and not steps.solid:
            return stages("parts", found, result)
        parts = self.bits(f"sieved{tag}") if steps.drops_parts else found
        dropping = stages("parts", found, parts) if steps.drops_parts else []
        if steps.solid:  # which leaves no holes
            return dropping + self._solid(steps.solid, parts, reference, result, tag)
        return dropping + stages("holes", parts, result)

    def _solid(
        self, opening: int, mask: BitMask, reference: BitMask, result: ZarrMask | BitMask, tag: str
    ) -> list[Stage]:
        from napari_faith.run.cleanup.solid import Ball, BlockingStage, RollingStage
        from napari_faith.run.cleanup.stages import ComponentFilter

        ball = Ball(opening, self.shape)
        places = replace(self, layout=self.layout.for_clean_up_of(ball.places), shape=ball.places)
        blocked, barred, notes = places.bits(f"blocked{tag}"), places.bits(f"barred{tag}"), self.store(f"solid{tag}")
        steps = CleanUp(fill_holes=MAX_VOXELS)
        filling = ComponentFilter(steps, True, blocked, blocked, barred, notes, places.piles, self.corner, True)
        return [
            BlockingStage(f"solid{tag}-block", ball, mask, blocked, places.piles),
            *filling.stages(),
            RollingStage(f"solid{tag}-roll", ball, barred, reference, result, self.piles),
        ]


def make_plan(job: Job, staging: Staging, window: Shape) -> Plan:
    layout = staging.layout
    workbench = Workbench(lambda name: ArrayStore(staging.work / name, staging.scratch), layout, job.shape, job.corner)
    bits = workbench.bits

    zarr, pyramid = None, list[Stage]()
    if is_zarr(output := staging.new / staging.destination.path.name):
        legend = job.legend if job.is_label_map else ()
        zarr = ZarrMask(
            output, staging.scratch, job.shape, layout.chunk, job.geometry, job.value, legend, staging.spacing
        )
        pyramid += [PyramidStage(zarr, level) for level in range(2, len(zarr.levels))]

    def material(recipe: Recipe, result: ZarrMask | BitMask, tag: str) -> tuple[Target, list[Stage]]:
        """From the scan to one material's cleaned mask."""
        steps = recipe.steps
        if not steps.acts:
            return Target(recipe.rule, result, bits(f"global{tag}") if tag else None), []
        found = bits(f"found{tag}")
        reference = bits(f"global{tag}") if job.fingerprint else found
        stages = workbench.clean_up(steps, found, reference, result, tag)
        return Target(recipe.rule, found, None if reference is found else reference), stages

    result: ZarrMask | BitMask | BitPlanes
    if job.is_label_map:
        tags = [f"_{label.value}" for label in job.legend]
        masks, references = (tuple(bits(name + tag) for tag in tags) for name in ("result", "global"))
        materials = list(map(material, job.recipes, masks, tags))
        result = zarr or BitPlanes(tuple(bits(f"digit_{n}") for n in range(len(tags).bit_length())))
        ending: list[Stage] = [OverlayStage(masks, references, result, workbench.store("overlay"), workbench.piles)]
    else:
        result = zarr or bits("result")
        materials, ending = [material(job.recipes[0], result, "")], []

    source = WindowReader(job.volume.array, whole(job.volume.shape), job.read_cost, window)
    targets, grid = tuple(target for target, _ in materials), Grid(job.shape, layout.block)
    threshold = ThresholdStage(targets, source, job.corner, grid, layout.chunk, not job.volume.files)
    return Plan(
        threshold, [threshold, *(stage for _, stages in materials for stage in stages), *ending], pyramid, result
    )
