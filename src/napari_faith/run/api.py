"""The runs that users can ask for."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_faith.errors import FaithError, FaithWarning, warn
from napari_faith.inputs.boxes import BoxLike, region_of
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.labels import Label
from napari_faith.inputs.points import PointsLike, object_points
from napari_faith.inputs.values import label_value, mask_value, memory_bytes, worker_count
from napari_faith.io import open_volume
from napari_faith.io.masks import warn_of_merged_labels
from napari_faith.io.metadata.mask_record import find_record
from napari_faith.io.opening import volume_from
from napari_faith.run.blocks.stages import ExistingMask
from napari_faith.run.executors.cluster import Scheduler
from napari_faith.run.materials import Material, materials_in
from napari_faith.run.objects import share_out, within_region
from napari_faith.run.other_scans import OTHER_LEVELS, Comparison, as_they_expect
from napari_faith.run.output.identity import content_of, identify
from napari_faith.run.output.record import legend_in, opening_options, read_record, steps_in
from napari_faith.run.pipeline import RunConditions, carry_out
from napari_faith.run.plan import Job, Recipe
from napari_faith.run.report import Report
from napari_faith.run.work_file import Models, materials_of
from napari_faith.typing import Json, PathLike, Progress, Region, Sliceable
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.regions import whole


def segment(
    volume: Volume | Sliceable | PathLike,
    model: Models,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    progress: Progress | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    roi: BoxLike | None = None,
    min_size: int = 0,
    attached: bool = False,
    largest: bool = False,
    fill_holes: int = 0,
    keep: PointsLike = (),
    drop: PointsLike = (),
    drop_border: bool = False,
    solid: int = 0,
    value: int = 1,
    picture: PathLike | None = None,
    match_grey: bool = False,
) -> Report:
    """Apply `model` to a scan of any size, block by block, and write the mask to `output`.

    The output appears only when it is whole. After any interruption, the same call goes on from the blocks
    already done.

    Parameters
    ----------
    volume
        A Volume, a path, or any 3-D array in z, y, x order.
    model
        A Model, or the path of a saved one. A list of them, or a dict by their names, gives a label map: the first
        is label 1, and a later one wins a voxel. Each is cleaned up before that. The path of work that the widget
        saved stands for all its materials, each with its own clean-up, to which the steps below are added.
    output
        Its suffix sets the format; ".zarr" is multiscale OME-Zarr.
    workers
        How many blocks are worked on at once. By default, one for each core that we may use.
    scheduler
        The address of a dask.distributed scheduler, or a Client. Workers must see the same files.
    progress
        Called as `progress(done, total)` on this thread, several times a second. `done` never falls. If it
        raises, the run stops, stays resumable, and the exception passes through.
    overwrite
        Replace an existing mask, and give up an unfinished run that was started differently.
    memory_limit
        For each process, in bytes or as a text such as "2GB". By default, half of what there is.
    roi
        Segment only this box: three slices, or three (start, stop) pairs. The mask has the box's shape.
    attached, min_size, largest
        Keep only those 26-connected parts that contain a voxel of the global threshold, that have at least
        this many voxels, and of these only the largest.
    drop, drop_border
        Before that, drop the parts under these (z, y, x) voxels of the scan, and those that touch the mask's border.
    keep
        Keep just the parts under these voxels, whatever the steps above say.
    fill_holes
        Then fill each enclosed, 6-connected hole of at most this many voxels.
    solid
        Or else close the openings of up to this many voxels across, and fill all that lies behind them.
    value
        What a foreground voxel is stored as, from 1 to 255.
    picture
        Also write this PNG of slices through the seeds, before and after.
    match_grey
        Take each model to this scan's grey values, by the peaks of the materials that both scans hold. Without it, a
        scan whose grey values differ gets a warning.
    """
    materials, scan = materials_of(model), volume_from(volume)
    materials, scan = as_they_expect(materials, scan)
    comparison = Comparison(scan)
    if match_grey:
        materials = [comparison.matched(material) for material in materials]
    for text in dict.fromkeys(text for material in materials for text in comparison.differences(material.model)):
        remedy = " Give --match-grey, or train a model on it." if text.startswith(OTHER_LEVELS) else ""
        if not (remedy and match_grey):
            warn(f"{scan.path.name}: {text}{remedy}" if scan.path else text + remedy)
    for material in materials:
        _check_threshold(material.model.threshold, scan)
    if (value := mask_value(value)) != 1 and len(materials) > 1:
        raise FaithError("Several models give the labels 1, 2 and so on. Leave out the value.")
    points = object_points("keep", keep), object_points("drop", drop)
    steps = CleanUp(attached, min_size, largest, fill_holes, *points, drop_border, solid)
    region, limit, workers = region_of(roi, scan.shape), memory_bytes(memory_limit), worker_count(workers)
    suited, notes = zip(*(_suited(material, scan, region) for material in materials), strict=True)
    rules, own = [material.model for material in suited], [(material.model, material.steps) for material in suited]
    legend = [Label(value + number, material.name, material.colour) for number, material in enumerate(materials)]
    recipes = tuple(map(Recipe, rules, share_out(steps, own, scan.array, region), legend))
    job = Job(scan, recipes, region, " ".join(rule.fingerprint for rule in rules), _described(materials))

    def draw(mask: Sliceable, path: Path) -> None:
        from napari_faith.picture import before_after_each

        before_after_each(scan, list(zip(legend, rules, strict=True)), path, mask=mask, origin=job.corner)

    report = carry_out(job, output, RunConditions(workers, scheduler, limit, progress, overwrite, picture, draw))
    titles = [f"{label.name}: " if job.is_label_map else "" for label in legend]
    return replace(report, notes=tuple(t + note for t, some in zip(titles, notes, strict=True) for note in some))


def clean(
    mask: Volume | Sliceable | PathLike,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    progress: Progress | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    roi: BoxLike | None = None,
    min_size: int = 0,
    largest: bool = False,
    fill_holes: int = 0,
    keep: PointsLike = (),
    drop: PointsLike = (),
    drop_border: bool = False,
    solid: int = 0,
    value: int = 1,
    label: int | None = None,
) -> Report:
    """Clean up a mask that exists, and write the result to `output`. With no step, only convert it.

    `mask` is a Volume, a path or any 3-D array, in which all but 0 and NaN is foreground, or else just `label`.
    The other options are those of `segment`, and the report compares the result with `mask`.
    """
    old = volume_from(mask)
    notes = {"command": "clean", "input_record": old.path and find_record(old.path.absolute())}
    points = object_points("keep", keep), object_points("drop", drop)
    steps = CleanUp(False, min_size, largest, fill_holes, *points, drop_border, solid)
    if label is None:
        warn_of_merged_labels(old)
    rule, region = ExistingMask(label_value(label)), region_of(roi, old.shape)
    (steps,) = share_out(steps, [(rule, CleanUp())], old.array, region)
    recipe = Recipe(rule, steps, Label.numbered(1)._replace(value=mask_value(value)))
    job = Job(old, (recipe,), region, notes=notes)
    limit = memory_bytes(memory_limit)
    return carry_out(job, output, RunConditions(worker_count(workers), scheduler, limit, progress, overwrite))


def save_edited(mask: Volume, record: Json, output: Path, *, progress: Progress, overwrite: bool) -> Report:
    """Write a mask in memory that was painted on. It keeps its labels, and its new record holds the old."""
    legend = legend_in(record)
    highest = max(int(np.asarray(mask.array).max()), len(legend))
    labels = [*legend, *map(Label.numbered, range(len(legend) + 1, highest + 1))]
    if len(legend) == 1 and legend[0].value != 1:  # such as 255: whatever is painted is foreground
        labels = list(legend)
    rules = [ExistingMask(label.value if len(labels) > 1 else None) for label in labels]
    recipes = tuple(Recipe(rule, CleanUp(), label) for rule, label in zip(rules, labels, strict=True))
    job = Job(mask, recipes, whole(mask.shape), notes={"command": "clean", "input_record": record})
    return carry_out(job, output, RunConditions(None, None, None, progress, overwrite))


def repeat(
    mask: PathLike, output: PathLike, *, volume: Volume | Sliceable | PathLike | None = None, **conditions: Any
) -> Report:
    """Make `mask` again from its record. `volume` is the input, if it is no longer where the record says.

    `conditions` are the options of `segment` that do not change the mask, such as `workers`.
    """
    record = read_record(mask)
    try:
        before = record["input"]
        path, how, was = before["path"], opening_options(before), content_of(before)
        stored = dict(record["options"])
        options = {"roi": stored["roi"]} | ({} if "materials" in stored else {"value": stored["value"]})
        materials = materials_in(record) if record["command"] == "segment" else None
        if materials is None and "materials" in stored:
            raise FaithError(
                f"{mask} was painted on, which cannot be repeated. Repeat the label map that it came from."
            )
        if materials is None:
            options |= steps_in(stored)[0].to_dict() | {"label": stored.get("label")}
            del options["attached"]
    except FaithError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise FaithError(f"The record of {mask} is damaged. Segment the scan again with its model.") from None
    if volume is None and not isinstance(volume := path, str):
        raise FaithError(f"{mask} was made from an array, not from a file. Name the scan to use.")
    scan = open_volume(volume, **how) if isinstance(volume, str | os.PathLike) else as_volume(volume)
    if content_of(identify(scan)) != was:
        warnings.warn(f"This is not the input that {mask} was made from, or it has changed.", FaithWarning, 2)
    if materials is not None:
        return segment(scan, materials, output, **options, **conditions)
    if conditions.pop("picture", None) is not None:
        raise FaithError(f"{mask} was made by a clean-up, which has no seeds to draw. Leave out the picture.")
    return clean(scan, output, **options, **conditions)


def _suited(material: Material, scan: Volume, region: Region) -> tuple[Material, tuple[str, ...]]:
    """Less the clicks that have no say in this run, and what the user should know about that."""
    material, notes = material.for_scan(scan.array)
    steps, more = within_region(material.steps, scan.shape, region)
    return replace(material, steps=steps), notes + more


def _described(materials: list[Material]) -> Json:
    """For the record."""
    models = [{"model": material.model.to_dict(), "fingerprint": material.model.fingerprint} for material in materials]
    return {"command": "segment", **(models[0] if len(models) == 1 else {"models": models})}


def _check_threshold(threshold: float, scan: Volume) -> None:
    if scan.dtype.kind in "iu" and not (span := np.iinfo(scan.dtype)).min <= threshold <= span.max:
        raise FaithError(
            f"The model's threshold, {threshold:g}, lies outside what this {scan.dtype.name} scan can hold "
            f"({span.min} to {span.max}). Give --match-grey, or train a model on a scan with the same grey values."
        )
