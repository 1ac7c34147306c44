"""The file of a piece of work: every material with its model, name, colour, object clicks and clean-up.

It stands wherever a model's file does. Every `format_version` that was ever released must keep loading.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from napari_faith.errors import FaithError
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import DEFAULT_NAME, default_colour, one_line
from napari_faith.inputs.limits import MAX_MATERIALS, MAX_NAME_LENGTH
from napari_faith.run.materials import Material, is_unnamed
from napari_faith.run.output.identity import whereabouts
from napari_faith.typing import Json, PathLike
from napari_faith.volume import Volume

if TYPE_CHECKING:
    from napari_faith.model import Model

ModelLike: TypeAlias = "Model | PathLike"
Models: TypeAlias = "ModelLike | Sequence[ModelLike | Material] | Mapping[str, ModelLike]"


def write_work(path: Path, materials: Sequence[Material], scan: Volume) -> None:
    """Of `scan`, only the name is stored, and a sign by which the object clicks know it again.

    Work that is just a model gets a model's file, which any release can read.
    """
    from napari_faith.model import storage

    def encoded(material: Material) -> Json:
        signature = material.signed(scan.array).clicked_on
        return {
            "name": material.name,
            "colour": material.colour,
            "clean_up": material.steps.to_dict(),
            "clicked_on": signature and asdict(signature),
            "model": material.model.to_dict(),
        }

    if is_unnamed(materials) and not materials[0].steps.acts:
        storage.write(path, materials[0].model.to_dict() | {"input": whereabouts(scan)})
        return
    head = {"format": storage.WORK_FORMAT, "format_version": storage.WORK_FORMAT_VERSION}
    storage.write(path, head | {"input": whereabouts(scan), "materials": list(map(encoded, materials))})


def materials_from(stored: object, name: str = DEFAULT_NAME, label: int = 1) -> list[Material]:
    """Those of a work file, or the one of a model's file, which gets `name` and the colour of `label`."""
    from napari_faith.model import ModelCore, storage

    if (entries := storage.materials_of_work(stored)) is None:
        return [Material(ModelCore.from_dict(stored), name, default_colour(label))]
    with storage.explaining_damage():
        _check_count(len(entries))
        return [
            Material(
                ModelCore.from_dict(entry["model"]),
                entry["name"],
                entry["colour"],
                CleanUp.from_dict(entry["clean_up"]),
                None if entry["clicked_on"] is None else storage.decode_signature(entry["clicked_on"]),
            )
            for entry in entries
        ]


def materials_of(models: Models) -> list[Material]:
    """In the order of their labels. One that has no name is called after its file, or else its label."""
    listed: list[object] = [models]
    if isinstance(models, Mapping | Sequence) and not isinstance(models, str | bytes):
        listed = list(models.values() if isinstance(models, Mapping) else models)
    _check_count(len(listed))
    materials: list[Material] = []
    for name, given in zip(list(models) if isinstance(models, Mapping) else map(_stem, listed), listed, strict=True):
        found = _materials_in(given, name, len(materials) + 1)
        if isinstance(models, Mapping):
            if len(found) > 1:
                raise FaithError(f"{given} has {len(found)} materials, which cannot share the name {name!r}.")
            found = [replace(found[0], name=name)]
        materials += found
        _check_count(len(materials))
    return _told_apart(materials)


def _materials_in(given: object, name: str, label: int) -> list[Material]:
    from napari_faith.model import Model, core_of, storage

    if isinstance(given, Material):
        return [given]
    if isinstance(given, Model):
        return [Material(core_of(given), name, default_colour(label))]
    if not isinstance(given, str | os.PathLike):
        raise FaithError(f"The model must come from train or load_model, not be a {type(given).__name__}.")
    stored = storage.read(Path(given))
    try:
        return materials_from(stored, name, label)
    except FaithError as error:
        raise FaithError(f"Cannot use the model {given}: {error}") from None


def _told_apart(materials: list[Material]) -> list[Material]:
    """Those of separate files may share a name, or a colour that none of them chose."""
    names, colours = [material.name for material in materials], [material.colour for material in materials]
    return [
        replace(
            material,
            name=name if names.count(name) == 1 else f"{name[: MAX_NAME_LENGTH - 4]} {label}",
            colour=default_colour(label) if colour == default_colour(1) and colour in colours[: label - 1] else colour,
        )
        for label, (material, name, colour) in enumerate(zip(materials, names, colours, strict=True), 1)
    ]


def _stem(model: object) -> str:
    text = Path(model).stem if isinstance(model, str | os.PathLike) else ""
    return one_line(text[: MAX_NAME_LENGTH - 4]).strip() or DEFAULT_NAME


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_MATERIALS:
        raise FaithError(f"A run takes from 1 to {MAX_MATERIALS} models, not {count:,}.")
