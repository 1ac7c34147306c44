"""All that the user has done on one layer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count

from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import SeedHistory, Seeds
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import DEFAULT_NAME, Colour, Label, default_colour
from napari_faith.inputs.limits import MAX_NAME_LENGTH
from napari_faith.inputs.points import as_tuples
from napari_faith.inputs.settings import Settings
from napari_faith.typing import Region
from napari_faith.volume.regions import are_inside

#: The preview has a byte for each voxel, and needs some labels of its own.
MOST_MATERIALS = 250


@dataclass(eq=False)
class MaterialWork:
    """The threshold is automatic until one is `chosen`. The points of the clean-up are with the seeds."""

    name: str = DEFAULT_NAME
    colour: Colour = field(default_factory=lambda: default_colour(1))
    settings: Settings = field(default_factory=lambda: Settings(0))
    chosen: bool = False
    history: SeedHistory = field(default_factory=SeedHistory)
    steps: CleanUp = field(default_factory=CleanUp)

    @property
    def seeds(self) -> Seeds:
        return self.history.seeds

    @property
    def is_more_than_a_threshold(self) -> bool:
        """In its settings or its clean-up."""
        return self.steps.acts or self.settings != Settings(self.settings.threshold)

    def clean_up(self, scan: Scan, region: Region) -> CleanUp:
        """For a run on `region`, with the object clicks that lie in it."""
        keep, drop = (
            as_tuples(voxels[are_inside(voxels, region)])
            for voxels in map(scan.voxels, (self.seeds.keep, self.seeds.drop))
        )
        return replace(self.steps, keep=keep, drop=drop)

    def snapshot(self) -> "SavedMaterial":
        return SavedMaterial(self.name, self.colour, self.settings, self.seeds, self.steps)


@dataclass(frozen=True)
class SavedMaterial:
    name: str
    colour: Colour
    settings: Settings
    seeds: Seeds
    steps: CleanUp

    def taken_up(self) -> MaterialWork:
        return MaterialWork(self.name, self.colour, self.settings, True, SeedHistory(self.seeds), self.steps)


@dataclass(eq=False)
class ScanWork:
    """`materials` are in the order of their labels, and the `current` one is being edited."""

    materials: list[MaterialWork]
    current: MaterialWork
    run: RunChoices = field(default_factory=RunChoices)

    @classmethod
    def starting_at(cls, threshold: float | None) -> "ScanWork":
        first = MaterialWork() if threshold is None else MaterialWork(settings=Settings(threshold), chosen=True)
        return cls([first], first)

    @property
    def has_clicks(self) -> bool:
        return any(material.seeds != Seeds() for material in self.materials)

    def unused_label(self) -> Label:
        """A name and a colour that no material has."""
        labels = [Label.numbered(value) for value in range(1, 2 * len(self.materials) + 2)]
        names, colours = {m.name for m in self.materials}, {m.colour for m in self.materials}
        label = next(label for label in labels[len(self.materials) :] if label.name not in names)
        return label._replace(colour=next(label.colour for label in labels if label.colour not in colours))

    def title(self, material: MaterialWork) -> str:
        """To begin a message about it with. A lone material needs none."""
        return f"{material.name}: " if len(self.materials) > 1 else ""


def free_name(name: str, others: Sequence[MaterialWork | SavedMaterial]) -> str:
    """With a number after it, if one of the `others` has it."""
    taken = {other.name for other in others}
    numbered = (f"{name[: MAX_NAME_LENGTH - 4]} {number}" for number in count(2))
    return next(candidate for candidate in chain([name], numbered) if candidate not in taken)


def with_own_names(materials: Sequence[SavedMaterial]) -> tuple[SavedMaterial, ...]:
    named: list[SavedMaterial] = []
    for material in materials:
        named.append(replace(material, name=free_name(material.name, named)))
    return tuple(named)
