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
        return summary_of(self, aligned=True)


def summary_of(report: Report, *, aligned: bool) -> str:
    """`aligned` lays the counts out as a table, for a font of fixed width."""
    counts = {"kept": report.kept, "added": report.added, "removed": report.removed, "in mask": report.voxels}
    width = len(f"{max(counts.values()):,}")
    lines = [f"Wrote {report.output}"]
    for name, count in counts.items():
        start = f"  {name:<8}{count:>{width},}" if aligned else f"{name} {count:,}"
        lines.append(("  " if aligned else ", ").join([f"{start} voxels", *_volume(count, report.geometry)]))
    if not report.voxels:
        lines.append("The mask is empty. Check the threshold, the region and the clean-up.")
    elif report.voxels == math.prod(report.shape):
        lines.append("The mask is full: every voxel is set. Check the threshold and the region.")
    return "\n".join([*lines, *report.notes])


def _volume(voxels: int, geometry: Geometry) -> list[str]:
    volume = voxels * abs(math.prod(geometry.spacing))
    return [] if geometry.unit is None else [f"{volume:{',.0f' if volume >= 1e4 else ',.5g'}} {geometry.unit}³"]
