"""The results of measuring a mask."""

from dataclasses import dataclass
from typing import NamedTuple

from napari_faith.typing import Json


class MaterialMeasurement(NamedTuple):
    """One label's share of a `Measurement`."""

    label: int
    name: str
    voxels: int
    volume: float
    fraction: float
    parts: int


@dataclass(frozen=True)
class Measurement:
    """The result of `measure`. Each number is the sum of those of the `materials`.

    Attributes
    ----------
    voxels, parts
        How many there are.
    volume, unit
        The volume is in `unit` cubed. The unit is None if the mask has none.
    fraction, within_voxels
        The share that the voxels have of `within_voxels`: those of the `within` mask, or else all.
    materials
        For each, its `label`, `name`, `voxels`, `volume`, `fraction` and `parts`.
    """

    materials: tuple[MaterialMeasurement, ...]
    unit: str | None
    within_voxels: int

    @property
    def voxels(self) -> int:
        return sum(material.voxels for material in self.materials)

    @property
    def volume(self) -> float:
        return sum(material.volume for material in self.materials)

    @property
    def fraction(self) -> float:
        return self.voxels / self.within_voxels

    @property
    def parts(self) -> int:
        return sum(material.parts for material in self.materials)

    def to_dict(self) -> Json:
        """Return the numbers as `faith measure --json` prints them."""
        names = "voxels", "volume", "unit", "fraction", "parts", "within_voxels"
        return {name: getattr(self, name) for name in names} | {"materials": [m._asdict() for m in self.materials]}

    def summary(self) -> str:
        """Return a table with a line for each material."""
        volume = f"volume ({self.unit}³)" if self.unit else "volume (no unit)"
        rows = [["label", "voxels", volume, "fraction", "parts", "material"]]
        rows += (
            [str(m.label), f"{m.voxels:,}", figure(m.volume), percent(m.fraction), f"{m.parts:,}", m.name]
            for m in self.materials
        )
        widths = [max(len(row[column]) for row in rows) for column in range(5)]
        lines = ("  ".join([*map(str.rjust, row, widths), row[-1]]) for row in rows)
        return "\n".join([*lines, f"Fractions are of {self.within_voxels:,} voxels."])


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e4 else f"{value:,.5g}"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.4g} %"
