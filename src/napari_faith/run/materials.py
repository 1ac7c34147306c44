"""The materials of a run: each is a model with a name, a colour and a clean-up of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import Colour, Label, checked_colour, checked_name
from napari_faith.inputs.points import as_points
from napari_faith.run.output.record import legend_in, steps_in
from napari_faith.typing import Json, Sliceable

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.model.scan_signature import ScanSignature

OBJECTS_LEFT_OUT = "The objects to keep and to drop were clicked on another scan, so those clicks are left out."
MAYBE_ANOTHER_SCAN = (
    "The clicks apply here as if this were the scan that was clicked, but they know that only by voxels of one grey "
    "value. To be sure, train again on the scan that was clicked, and save that."
)


@dataclass(frozen=True)
class Material:
    """`clicked_on` tells the scan to which the points of `steps` belong. Without it, they are meant for any."""

    model: "ModelCore"
    name: str
    colour: Colour
    steps: CleanUp = field(default_factory=CleanUp)
    clicked_on: "ScanSignature | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", checked_name(self.name))
        object.__setattr__(self, "colour", checked_colour(self.colour))

    @property
    def essence(self) -> object:
        """Equal for two materials that give the same label."""
        return self.model.fingerprint, self.steps, self.name, self.colour

    def signed(self, scan: Sliceable) -> "Material":
        """With its points bound to `scan`."""
        from napari_faith.model.scan_signature import ScanSignature

        points = self.steps.keep + self.steps.drop
        return replace(self, clicked_on=ScanSignature.of(scan, as_points(points)) if points else None)

    def for_scan(self, scan: Sliceable) -> tuple["Material", tuple[str, ...]]:
        """Less what was clicked on another scan, and what the user should know about that."""
        signatures = self.model.mends and self.model.mends.scan, self.clicked_on
        seeds, objects = (signature and signature.compare(scan) for signature in signatures)
        model = self.model.unmended if seeds == "other" else self.model
        if objects == "other" or (objects == "unsure" and seeds == "other"):
            steps = replace(self.steps, keep=(), drop=())
            return Material(model, self.name, self.colour, steps), (*model.notes, OBJECTS_LEFT_OUT)
        if seeds == "unsure" or (objects == "unsure" and seeds is None):
            return replace(self, model=model), (*model.notes, MAYBE_ANOTHER_SCAN)
        return replace(self, model=model), model.notes


def materials_in(record: Json) -> list[Material]:
    """Those that made a mask or a label map. A damaged record may also raise LookupError, TypeError or ValueError."""
    from napari_faith.model import ModelCore

    models, steps = record.get("models", [record]), steps_in(record["options"])
    return [
        Material(ModelCore.from_dict(model["model"]), label.name, label.colour, own)
        for model, label, own in zip(models, legend_in(record), steps, strict=True)
    ]


def is_unnamed(materials: Sequence[Material]) -> bool:
    """Whether there is just one, with no name or colour of its own."""
    return [Label(1, material.name, material.colour) for material in materials] == [Label.numbered(1)]
