"""The steps of a clean-up, checked before anything is written."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from napari_faith.inputs.entries import field_names, known_entries
from napari_faith.inputs.limits import MAX_SOLID, MAX_VOXELS
from napari_faith.inputs.points import Point, object_points
from napari_faith.inputs.values import switch, whole_number
from napari_faith.typing import Json

STEPS_OF_VERSION_1 = ("attached", "min_size", "largest", "fill_holes")


@dataclass(frozen=True)
class CleanUp:
    """What is done to the parts and holes of one mask. `keep` and `drop` are voxels of the scan, on whole objects."""

    attached: bool = False
    min_size: int = 0
    largest: bool = False
    fill_holes: int = 0
    keep: tuple[Point, ...] = ()
    drop: tuple[Point, ...] = ()
    drop_border: bool = False
    solid: int = 0

    def __post_init__(self) -> None:
        for name in ("attached", "largest", "drop_border"):
            object.__setattr__(self, name, switch(name, getattr(self, name)))
        for name, what in (
            ("min_size", "The smallest part to keep"),
            ("fill_holes", "The largest hole to fill"),
        ):
            object.__setattr__(self, name, whole_number(f"{what}, in voxels,", getattr(self, name), 0, MAX_VOXELS))
        what = "The widest opening that a solid closes, in voxels,"
        object.__setattr__(self, "solid", whole_number(what, self.solid, 0, MAX_SOLID))
        for name in ("keep", "drop"):
            object.__setattr__(self, name, object_points(name, getattr(self, name)))

    @property
    def drops_parts(self) -> bool:
        return self.attached or self.largest or self.min_size > 1 or self.drop_border or bool(self.keep or self.drop)

    @property
    def acts(self) -> bool:
        return self.drops_parts or self.fill_holes > 0 or self.solid > 0

    @classmethod
    def from_dict(cls, stored: Json, beside: Sequence[str] = ()) -> "CleanUp":
        """`beside` are the entries that it may have beside the steps, as a record's options do."""
        names = field_names(cls)
        known_entries(stored, (*names, *beside), "the clean-up")
        return cls(**{name: stored[name] for name in names if name in STEPS_OF_VERSION_1 or name in stored})

    def to_dict(self) -> Json:
        """A step that format version 1 lacks is left out while it is off, so that such runs know themselves again."""
        steps = asdict(self) | {"keep": list(map(list, self.keep)), "drop": list(map(list, self.drop))}
        return {name: value for name, value in steps.items() if value or name in STEPS_OF_VERSION_1}
