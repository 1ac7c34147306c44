"""The preview learns what a material's steps will do by running the stages of a real run in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from uuid import uuid4

import numpy as np

from napari_faith.engine.driver import Driver
from napari_faith.engine.fields import Field, FieldArray, MemoryStore
from napari_faith.engine.planning import Engine
from napari_faith.engine.stages import Checkpoint
from napari_faith.inputs.boxes import box_of
from napari_faith.project import Material, Project
from napari_faith.run.plan import Job, StepPlanner
from napari_faith.run.stages import Target
from napari_faith.steps import Steps
from napari_faith.system.resources import available_cpus
from napari_faith.typing import Bools, Mask, Region
from napari_faith.volume import Volume
from napari_faith.volume.regions import extent, overlap, within

#: So many take a few seconds.
MAX_VOXELS = 2**27


def is_small_enough(region: Region) -> bool:
    return math.prod(extent(region)) <= MAX_VOXELS


@dataclass(frozen=True, eq=False)
class CleanUpEffect:
    """The mask of a `region` of the scan, before and after its steps."""

    region: Region
    steps: Steps
    before: FieldArray
    after: FieldArray
    token: str = field(default_factory=lambda: uuid4().hex)

    def applied(self, mask: Mask, region: Region) -> Bools:
        """Take from a mask at `region` what was dropped, and add what was filled.

        That is exact for the mask `before`, and a fair guess for one that differs by a click.
        """
        cleaned = mask.astype(np.bool_)
        if common := overlap(region, self.region):
            before, after = (some[within(common, self.region)] for some in (self.before, self.after))
            np.copyto(cleaned[within(common, region)], after, where=before != after)
        return cleaned


class InMemoryRun:
    """A run on a `region` of the scan that keeps each model's mask, so that other steps do not apply it again."""

    def __init__(self, scan: Volume, region: Region, material: Material) -> None:
        self._job = Job(scan, Project((material,), roi=box_of(region)))
        self._driver = Driver.local(max(available_cpus() - 1, 1))  # a core is left for the next click
        self._layout = self._driver.layout(scan, self._job.read_cost)
        self._found: dict[str, tuple[Field, Field]] = {}

    def effect_of(self, materials: Sequence[Material], pulse: Checkpoint) -> CleanUpEffect:
        """Run the steps of the first material, which may refer to the others. `pulse` may raise, to stop."""
        models = [material.trained.fingerprint for material in materials]
        self._found = {model: fields for model, fields in self._found.items() if model in models}

        def found(place: int) -> tuple[Field, Field]:
            if (fields := self._found.get(models[place])) is None:
                job = replace(self._job, project=replace(self._job.project, materials=(materials[place],)))
                fields = self._engine().new_field("found"), self._engine().new_field("global")
                stage = job.thresholding(self._driver, self._layout, [Target(job.rules[0], *fields)])
                self._driver.run(replace(stage, checksums=False), pulse=pulse)
                self._found[models[place]] = fields
            return fields

        engine = self._engine()
        result = engine.as_mask(StepPlanner(materials, engine, found).result(0))
        for stage in engine.stages:
            self._driver.run(stage, pulse=pulse)
        return CleanUpEffect(self._job.region, materials[0].steps, FieldArray(found(0)[0]), FieldArray(result))

    def _engine(self) -> Engine:
        return self._job.engine(lambda name: MemoryStore(Path(name)), self._layout)
