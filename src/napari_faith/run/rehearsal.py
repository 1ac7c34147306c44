"""What a run's clean-up would do to one material, worked out in memory by the run's own stages."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from uuid import uuid4

import numpy as np

from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import Label
from napari_faith.run.blocks.layout import Grid
from napari_faith.run.blocks.source import WindowReader
from napari_faith.run.blocks.stages import RegionMasker, Stage, Target, ThresholdStage
from napari_faith.run.blocks.stores import BitMask, BitReader, MemoryStore
from napari_faith.run.executors.threads import ThreadExecutor
from napari_faith.run.plan import Job, Recipe, Resources, Workbench
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Bools, Mask, Region
from napari_faith.volume import Volume
from napari_faith.volume.regions import corner, extent, overlap, whole, within

#: So many take a few seconds.
MAX_VOXELS = 2**27


def is_small_enough(region: Region) -> bool:
    return math.prod(extent(region)) <= MAX_VOXELS


@dataclass(frozen=True, eq=False)
class CleanUpEffect:
    """The mask of a `region` of the scan, before and after its clean-up."""

    region: Region
    steps: CleanUp
    before: BitReader
    after: BitReader
    token: str = field(default_factory=lambda: uuid4().hex)

    def applied(self, mask: Mask, region: Region) -> Bools:
        """`mask`, which lies at `region`, less what was dropped and with what was filled.

        That is exact for the mask `before`, and a fair guess for one that differs by a click.
        """
        cleaned = mask.astype(np.bool_)
        if common := overlap(region, self.region):
            before, after = (some[within(common, self.region)] for some in (self.before, self.after))
            np.copyto(cleaned[within(common, region)], after.view(np.bool_), where=before != after)
        return cleaned


class Rehearsal:
    """Applies `rule` to a `region` of the scan once, for any number of clean-ups. `pulse` may raise, to stop."""

    def __init__(self, scan: Volume, rule: RegionMasker, region: Region, pulse: Callable[[], None]) -> None:
        job = Job(scan, (Recipe(rule, CleanUp(largest=True), Label.numbered(1)),), region)
        resources = Resources.local(max(available_cpus() - 1, 1), None)  # a core is left for the next click
        self._region, self._layout = region, resources.layout(job)
        window, threads, _ = resources.fit(job, self._layout)
        self._executor = ThreadExecutor(threads)
        self._found, self._reference = map(self._workbench().bits, ("found", "global"))
        source = WindowReader(scan.array, whole(scan.shape), job.read_cost, window)
        targets, grid = (Target(rule, self._found, self._reference),), Grid(job.shape, self._layout.block)
        self._work_through(ThresholdStage(targets, source, job.corner, grid, self._layout.chunk, False), pulse)

    def effect_of(self, steps: CleanUp, pulse: Callable[[], None]) -> CleanUpEffect:
        """`steps` must act, and their points lie on the mask."""
        workbench = self._workbench()
        result: BitMask = workbench.bits("result")
        for stage in workbench.clean_up(steps, self._found, self._reference, result):
            self._work_through(stage, pulse)
        return CleanUpEffect(self._region, steps, BitReader(self._found), BitReader(result))

    def _workbench(self) -> Workbench:
        return Workbench(MemoryStore.named, self._layout, extent(self._region), corner(self._region))

    def _work_through(self, stage: Stage, pulse: Callable[[], None]) -> None:
        self._executor.run(stage, range(len(stage.grid)), lambda *_: None, pulse)
