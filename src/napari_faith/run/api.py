"""The runs that users can ask for."""

import inspect
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_faith.errors import FaithError, FaithWarning
from napari_faith.inputs.boxes import BoxLike, region_of
from napari_faith.inputs.points import PointsLike, object_points
from napari_faith.inputs.values import mask_value, worker_count
from napari_faith.io import open_volume
from napari_faith.io.opening import volume_from
from napari_faith.run.blocks.stages import ExistingMask
from napari_faith.run.executors.cluster import Scheduler
from napari_faith.run.objects import check_points
from napari_faith.run.options import CleanUp, memory_bytes
from napari_faith.run.output.identity import identify
from napari_faith.run.output.record import find_record, read_record
from napari_faith.run.pipeline import RunConditions, carry_out
from napari_faith.run.plan import Job
from napari_faith.run.report import Report
from napari_faith.typing import Json, PathLike, Progress, Sliceable
from napari_faith.volume import Volume, as_volume

if TYPE_CHECKING:
    from napari_faith.model import Model


def segment(
    volume: Volume | Sliceable | PathLike,
    model: "Model | PathLike",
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
    value: int = 1,
    picture: PathLike | None = None,
) -> Report:
    """Apply `model` to a scan of any size, block by block, and write the mask to `output`.

    The output appears only when it is whole. After any interruption, the same call goes on from the blocks
    already done.

    Parameters
    ----------
    volume
        A Volume, a path, or any 3-D array in z, y, x order.
    model
        A Model, or the path of a saved one.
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
    value
        What a foreground voxel is stored as, from 1 to 255.
    picture
        Also write this PNG of slices through the seeds, before and after.
    """
    from napari_faith.model import Model, core_of, load_model

    loaded = load_model(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(loaded, Model):
        raise FaithError(f"The model must come from train or load_model, not be a {type(model).__name__}.")
    trained, scan = core_of(loaded), volume_from(volume)
    _check_threshold(trained.threshold, scan)
    steps = CleanUp(
        attached, min_size, largest, fill_holes, object_points("keep", keep), object_points("drop", drop), drop_border
    )
    notes = {"command": "segment", "model": trained.to_dict(), "fingerprint": trained.fingerprint}
    trained = trained.for_scan(scan.array)
    job = Job(scan, trained, region_of(roi, scan.shape), steps, mask_value(value), trained.fingerprint, notes)
    check_points(steps, trained, scan.array, job.region)

    def draw(mask: Sliceable, path: Path) -> None:
        from napari_faith.picture import before_after

        z, y, x = job.corner
        before_after(scan, trained, path, mask=mask, origin=(z, y, x))

    limit = memory_bytes(memory_limit)
    conditions = RunConditions(worker_count(workers), scheduler, limit, progress, overwrite, picture, draw)
    return replace(carry_out(job, output, conditions), notes=trained.notes)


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
    value: int = 1,
) -> Report:
    """Clean up a mask that exists, and write the result to `output`. With no step, only convert it.

    `mask` is a Volume, a path or any 3-D array, in which all but 0 and NaN is foreground. The options are
    those of `segment`, and the report compares the result with `mask`.
    """
    old = volume_from(mask)
    notes = {"command": "clean", "input_record": old.path and find_record(old.path.absolute())}
    steps = CleanUp(
        False, min_size, largest, fill_holes, object_points("keep", keep), object_points("drop", drop), drop_border
    )
    job = Job(old, ExistingMask(), region_of(roi, old.shape), steps, mask_value(value), notes=notes)
    check_points(steps, job.rule, old.array, job.region)
    limit = memory_bytes(memory_limit)
    return carry_out(job, output, RunConditions(worker_count(workers), scheduler, limit, progress, overwrite))


def repeat(
    mask: PathLike, output: PathLike, *, volume: Volume | Sliceable | PathLike | None = None, **conditions: Any
) -> Report:
    """Make `mask` again from its record. `volume` is the input, if it is no longer where the record says.

    `conditions` are the options of `segment` that do not change the mask, such as `workers`.
    """
    from napari_faith.model import Model

    record = read_record(mask)
    try:
        before = record["input"]
        path, how, was = before["path"], dict(before["options"]), _content(before)
        options = {name: record["options"][name] for name in ("roi", "min_size", "largest", "fill_holes", "value")}
        options |= {
            name: record["options"][name] for name in ("keep", "drop", "drop_border") if name in record["options"]
        }
        inspect.signature(open_volume).bind(path, **how)
        attached = record["options"]["attached"]
        model = Model.from_dict(record["model"]) if record["command"] == "segment" else None
    except FaithError:
        raise
    except (LookupError, TypeError, ValueError):
        raise FaithError(f"The record of {mask} is damaged. Segment the scan again with its model.") from None
    if volume is None and not isinstance(volume := path, str):
        raise FaithError(f"{mask} was made from an array, not from a file. Name the scan to use.")
    scan = open_volume(volume, **how) if isinstance(volume, str | os.PathLike) else as_volume(volume)
    if _content(identify(scan)) != was:
        warnings.warn(f"This is not the input that {mask} was made from, or it has changed.", FaithWarning, 2)
    if model is not None:
        return segment(scan, model, output, attached=attached, **options, **conditions)
    if conditions.pop("picture", None) is not None:
        raise FaithError(f"{mask} was made by a clean-up, which has no seeds to draw. Leave out the picture.")
    return clean(scan, output, **options, **conditions)


def _content(identity: Json) -> list[object]:
    """The part of an identity that a copy of the scan shares."""
    files = identity["files"]
    return [identity["shape"], identity["dtype"], files and (files["bytes"], files["sample"])]


def _check_threshold(threshold: float, scan: Volume) -> None:
    if scan.dtype.kind in "iu" and not (span := np.iinfo(scan.dtype)).min <= threshold <= span.max:
        raise FaithError(
            f"The model's threshold, {threshold:g}, lies outside what this {scan.dtype.name} scan can hold "
            f"({span.min} to {span.max}). Train a model on a scan with the same grey values."
        )
