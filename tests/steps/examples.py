"""Steps that the product does not have: that of the contributing page, and one for each other kind of option."""

import re
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from napari_faith import steps
from napari_faith.steps.step import Step, option

PAGE = Path(__file__).parents[2] / "docs" / "contributing.md"
MODULE = re.search(r"### A new step.*?```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1]
LINE = re.search(r"With the line `(.*?)`", PAGE.read_text("utf-8"))[1]


@dataclass(frozen=True)
class Without(Step):
    without: str = option("", "Without", "Leave out this material.")

    def build(self, mask, context):
        return context.engine.map(np.greater, mask, context.material(self.without))


def cut_out(points, corner, region, checkpoint, mask):
    from napari_faith.engine.fields import packed

    voxels = mask.read(region)
    for point in np.subtract(points, corner) - [span.start for span in region]:
        if ((point >= 0) & (point < voxels.shape)).all():
            voxels[*point] = False
    return packed(voxels)


@dataclass(frozen=True)
class Prick(Step):
    prick: tuple = option((), "Prick", "Clear these voxels.")

    def build(self, mask, context):
        engine = context.engine
        return engine.map_bits(
            engine.named("prick"), partial(cut_out, self.prick, engine.corner, mask=mask), "pricked", 1
        )


@dataclass(frozen=True)
class Depth(Step):
    depth: bool = option(False, "Depth", "Give each voxel its distance to the background.")
    depth_as: int = option(0, "Depth in bytes", "Give its square times 50 as labels of so many bytes.")

    def build(self, mask, context):
        distances = context.engine.distances(mask)
        if not self.depth_as:
            return distances
        return context.engine.map(lambda d: np.rint(50 * d**2), distances, dtype=f"u{self.depth_as}")


def add_steps(patch):
    module = ModuleType("grow")
    patch.setitem(sys.modules, "grow", module)
    exec(MODULE, vars(module))
    patch.setattr(steps, "STEPS", [*steps.STEPS, module.Grow, Without, Prick, Depth])
    return module.Grow
