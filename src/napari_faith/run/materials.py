"""The materials of a run: each is a model with a name, a colour and a clean-up of its own."""

import colorsys
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_MATERIALS, MAX_NAME_LENGTH
from napari_faith.inputs.values import whole_number
from napari_faith.io.metadata.legend import Colour
from napari_faith.run.options import CleanUp
from napari_faith.typing import Json, PathLike

if TYPE_CHECKING:
    from napari_faith.model import Model, ModelCore

ModelLike: TypeAlias = "Model | PathLike"
Models: TypeAlias = "ModelLike | Sequence[ModelLike | Material] | Mapping[str, ModelLike]"

DEFAULT_NAME = "material"
# Okabe and Ito's, which stay apart in colour blindness, less the two that mean added and removed.
_COLOURS = ((86, 180, 233), (230, 159, 0), (0, 158, 115), (204, 121, 167), (0, 114, 178))


@dataclass(frozen=True)
class Material:
    model: "ModelCore"
    name: str
    colour: Colour
    steps: CleanUp = field(default_factory=CleanUp)

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > MAX_NAME_LENGTH:
            raise FaithError(f"A material's name is one line of 1 to {MAX_NAME_LENGTH} characters, not {name!r:.120}.")
        red, green, blue = (whole_number("Each part of a colour", part, 0, 255) for part in self.colour)
        object.__setattr__(self, "name", name.strip())
        object.__setattr__(self, "colour", (red, green, blue))


def default_colour(label: int) -> Colour:
    if label <= len(_COLOURS):
        return _COLOURS[label - 1]
    # Steps of the golden angle never come back to a hue.
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(label * 0.381966 % 1, 0.65, 0.9))
    return red, green, blue


def materials_of(models: Models) -> list[Material]:
    """In the order of their labels. One that has no name is called after its file, or else its label."""
    from napari_faith.model import Model, core_of, load_model

    listed: list[object] = [models]
    if isinstance(models, Mapping | Sequence) and not isinstance(models, str | bytes):
        listed = list(models.values() if isinstance(models, Mapping) else models)
    if not 1 <= len(listed) <= MAX_MATERIALS:
        raise FaithError(f"A run takes from 1 to {MAX_MATERIALS} models, not {len(listed):,}.")
    names = list(models) if isinstance(models, Mapping) else _names(listed)
    materials = []
    for label, (name, given) in enumerate(zip(names, listed, strict=True), 1):
        model = load_model(given) if isinstance(given, str | os.PathLike) else given
        if isinstance(model, Model):
            model = Material(core_of(model), name, default_colour(label))
        if not isinstance(model, Material):
            raise FaithError(f"The model must come from train or load_model, not be a {type(given).__name__}.")
        materials.append(model)
    return materials


def materials_in(record: Json) -> list[Material]:
    """Those that made a mask or a label map. A damaged record may also raise LookupError, TypeError or ValueError."""
    from napari_faith.model import ModelCore

    models, steps = record.get("models", [record]), record["options"].get("materials", [record["options"]])
    labels = record.get("labels", [{"name": DEFAULT_NAME, "colour": default_colour(1)}])  # the first records have none
    return [
        Material(ModelCore.from_dict(model["model"]), label["name"], label["colour"], CleanUp.from_dict(own))
        for model, label, own in zip(models, labels, steps, strict=True)
    ]


def _names(models: list[object]) -> list[str]:
    def stem(model: object) -> str:
        text = Path(model).stem if isinstance(model, str | os.PathLike) else ""
        return "".join(letter if letter.isprintable() else " " for letter in text[: MAX_NAME_LENGTH - 4]).strip()

    stems = [stem(model) or DEFAULT_NAME for model in models]
    return [name if stems.count(name) == 1 else f"{name} {label}" for label, name in enumerate(stems, 1)]
