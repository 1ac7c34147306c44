"""All that earlier releases stored becomes a project here, and gives the mask that it gave then."""

from dataclasses import replace
from typing import Any

from napari_faith.errors import FaithError
from napari_faith.inputs.labels import Label
from napari_faith.inputs.values import known_entries
from napari_faith.project import codec
from napari_faith.project.project import CLICKS, Material, Project
from napari_faith.typing import Json, Sliceable
from napari_faith.volume import Volume

_WORK_FORMAT = "napari-faith work"


def upgrade(stored: Any, scan: Sliceable | None = None) -> Json:
    """Give any of our files the layout of a project. An old autosave needs its `scan`."""
    if isinstance(stored, dict) and "format" not in stored and "run" in stored:
        return _from_autosave(stored, scan)
    if isinstance(stored, dict) and stored.get("format") == _WORK_FORMAT:
        return _from_saved_work(stored)
    if isinstance(stored, dict) and "command" in stored and stored.get("format", codec.FORMAT) == codec.FORMAT:
        return stored
    # A model, which has an `input` if an earlier widget saved it.
    lone = Label.numbered(1)._asdict() | {"clean_up": None, "model": stored}
    return _document([lone], stored.get("input") if isinstance(stored, dict) else None)


def _document(materials: list[Json], scan: object) -> Json:
    def picked(material: Json, *names: str) -> Json:
        return {name: material[name] for name in names if name in material}

    steps = [{"steps": []} if material["clean_up"] is None else dict(material["clean_up"]) for material in materials]
    labels = [picked(material, "name", "colour", "clicked_on", "seeds") for material in materials]
    return {
        "format_version": codec.FORMAT_VERSION,
        "command": "segment",
        "input": scan if isinstance(scan, dict) else None,
        "options": {"roi": None, "materials": steps},
        "labels": [{"value": value, **label} for value, label in enumerate(labels, 1)],
        "models": [picked(material, "model", "settings") for material in materials],
    }


def _from_saved_work(stored: Json) -> Json:
    codec.check_version(stored, 1)
    known_entries(stored, ("format", "format_version", "input", "materials"), "the work")
    names = "name", "colour", "clean_up", "clicked_on", "model"
    materials = [known_entries(material, names, "a material") for material in stored["materials"]]
    return _document([{name: material[name] for name in names} for material in materials], stored.get("input") or {})


def _from_autosave(stored: Json, scan: Sliceable | None) -> Json:
    codec.check_version(stored, 2)
    if stored["format_version"] == 1:  # it has one material, whose steps are among the choices for the run
        known_entries(stored, ("format_version", "scan", "settings", "run", "include", "exclude"), "the work")
        steps, (_, name, colour) = dict(stored["run"]), Label.numbered(1)
        run = {key: steps.pop(key) for key in ("output", "picture")} | {"is_for_trial": False, "trial": []}
        lone: Json = {key: stored[key] for key in ("settings", "include", "exclude")} | {"keep": [], "drop": []}
        stored = {"run": run, "current": 0, "materials": [lone | {"name": name, "colour": colour, "clean_up": steps}]}
    known_entries(stored, ("format_version", "scan", "run", "current", "knows_calibration", "materials"), "the work")
    materials = []
    for material in stored["materials"]:
        settings = known_entries(material, ("name", "colour", "settings", "clean_up", *CLICKS), "a material")[
            "settings"
        ]
        if not stored.get("knows_calibration") and (calibrate := getattr(scan, "since_before", None)):
            settings = settings | {"threshold": calibrate(settings["threshold"])}  # it was set on the stored values
        materials.append(material | {"settings": settings, "seeds": {kind: material[kind] for kind in CLICKS}})
    return _document(materials, {}) | {"widget": stored["run"] | {"current": stored["current"]}}


def apply_legacy_calibration(project: Project, scan: Volume) -> tuple[Project, Volume]:
    """Give models from before calibrations were read the values that they were trained on, and so their masks."""
    from napari_faith.model.legacy.calibration import values_for

    before = [values_for(material.trained, scan.array) for material in project.materials]
    if (first := before[0]) is not None and all(one is not None for one in before):
        return project, replace(scan, array=first)
    return with_calibrated_models(project, scan), scan


def with_calibrated_models(project: Project, scan: Volume) -> Project:
    """Take each model from before calibrations were read to the values that are read now."""
    from napari_faith.model.legacy.calibration import values_for
    from napari_faith.model.scan_profile import GreyMapping

    def calibrated(material: Material) -> Material:
        if values_for(material.trained, scan.array) is None:
            return material
        if (line := getattr(scan.array, "line", None)) is None:
            raise FaithError(
                f"The model of {material.name} was trained on this file's stored values, and we now read its "
                "calibrated ones. It still gives its mask if it is alone in faith segment. For anything else, "
                "train it again."
            )
        model = replace(material.trained.mapped(GreyMapping(*line)), grey_mapping=None)
        return replace(material, settings=model.settings, model=model)

    return project.with_each(calibrated)
