"""What a run tells its user."""

import math
from dataclasses import dataclass
from pathlib import Path

from napari_faith.volume import Geometry


@dataclass(frozen=True)
class Report:
    """Voxels of the mask at `output`, compared with the global threshold (for `clean`: with the old mask).

    `kept` are in both, `added` only in the new mask, and `removed` are no longer in it.
    """

    output: Path
    kept: int
    added: int
    removed: int
    shape: tuple[int, ...]
    geometry: Geometry
    #: What the user should know about how the model was applied.
    notes: tuple[str, ...] = ()

    @property
    def voxels(self) -> int:
        """How many voxels are set in the mask."""
        return self.kept + self.added

    def summary(self) -> str:
        """A few lines with the counts, and their physical volumes if the scan has a unit."""
        counts = {"kept": self.kept, "added": self.added, "removed": self.removed, "in mask": self.voxels}
        width = len(f"{max(counts.values()):,}")
        lines = [f"Wrote {self.output}"]
        lines += [f"  {name:<8}{n:>{width},} voxels{self._volume(n)}" for name, n in counts.items()]
        if not self.voxels:
            lines.append("The mask is empty. Check the threshold, the region and the clean-up.")
        elif self.voxels == math.prod(self.shape):
            lines.append("The mask is full: every voxel is set. Check the threshold and the region.")
        return "\n".join([*lines, *self.notes])

    def _volume(self, voxels: int) -> str:
        if self.geometry.unit is None:
            return ""
        volume = voxels * abs(math.prod(self.geometry.spacing))
        return f"  {volume:{',.0f' if volume >= 1e4 else ',.5g'}} {self.geometry.unit}³"
