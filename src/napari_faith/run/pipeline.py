"""One run from start to end: check, resume, work through the stages, record and publish."""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from napari_faith import __version__
from napari_faith.errors import FaithError, HopelessRun, WouldOverwrite
from napari_faith.inputs.values import missing_label
from napari_faith.io.formats.omezarr.writer import ZarrMask
from napari_faith.io.metadata.mask_record import ATTRIBUTE, record_beside
from napari_faith.io.outputs import already_exists
from napari_faith.run.blocks.label_map import BitPlanes, LabelReader, OverlayStage
from napari_faith.run.blocks.stages import Stage, Tally, stored_bytes
from napari_faith.run.blocks.stores import BitMask, BitReader
from napari_faith.run.executors.cluster import ClusterExecutor, Scheduler, capacity, connected
from napari_faith.run.executors.threads import ThreadExecutor
from napari_faith.run.output import record
from napari_faith.run.output.destination import Destination, checked_picture, refuse_overlap
from napari_faith.run.output.identity import identify, input_paths
from napari_faith.run.output.journal import Journal
from napari_faith.run.output.staging import Staging
from napari_faith.run.plan import Job, Plan, Resources, make_plan
from napari_faith.run.report import MaterialCounts, Report
from napari_faith.system.atomic import explaining_a_full_disk, remove, write_whole
from napari_faith.system.resources import at_most
from napari_faith.typing import Json, PathLike, Progress, Sliceable
from napari_faith.volume.arrays import is_dask

if TYPE_CHECKING:
    from distributed import Client

#: Rough shares of the time, by the last word of a stage's name, so that progress moves evenly.
_SHARES = {"threshold": 60_000, "survey": 15_000, "flip": 10_000, "block": 15_000, "roll": 20_000, "export": 15_000}
_LEAST_SHARE = 1_000
_PICTURE = "picture.png"
_AFTER_A_FULL_DISK = "Free some space and run the same command again: it goes on from the finished blocks."


class AlreadyDone(WouldOverwrite):
    """The output exists, and its record shows that this very run made it."""


@dataclass(frozen=True)
class RunConditions:
    """How a job is carried out. None of it changes the mask, so all may differ when a run resumes."""

    workers: int | None
    scheduler: "Scheduler | None"
    memory_limit: int | None
    progress: Progress | None
    overwrite: bool
    picture: PathLike | None = None
    #: Draws the finished mask into a file.
    draw: Callable[[Sliceable, Path], object] | None = None

    def __post_init__(self) -> None:
        if self.progress is not None and not callable(self.progress):
            raise FaithError(f"progress must be a function of (done, total), not {self.progress!r}.")


class _Meter:
    """Turns the progress of each stage into one number that never falls."""

    def __init__(self, names: Iterable[str], progress: Progress | None) -> None:
        self._shares = {name: _SHARES.get(name.rpartition("-")[2], _LEAST_SHARE) for name in names}
        self._done = dict.fromkeys(self._shares, 0)
        self._progress = progress

    def note(self, name: str, done: int, total: int) -> None:
        self._done[name] = max(self._done[name], self._shares[name] * min(done, total) // max(total, 1))

    def show(self) -> None:
        if self._progress:
            self._progress(sum(self._done.values()), sum(self._shares.values()))


def carry_out(job: Job, output: PathLike, conditions: RunConditions) -> Report:
    destination = Destination.of(output, job.shape)
    pictures = [] if conditions.picture is None else [checked_picture(conditions.picture, destination.path)]
    staging = Staging(destination)
    refuse_overlap([*destination.parts, staging.folder, *pictures], input_paths(job.volume))
    with explaining_a_full_disk(destination.path, _AFTER_A_FULL_DISK), staging.locked():
        run = _Run(job, staging, conditions, pictures[0] if pictures else None)
        if (counts := staging.recover(run.purpose)) is None:
            run.check_free()
            with nullcontext() if conditions.scheduler is None else connected(conditions.scheduler) as client:
                try:
                    counts = run.complete(client)
                except HopelessRun:
                    staging.clear()
                    raise
        run.hand_over_picture()
        with suppress(OSError):  # the result is whole, and the next run clears what is left
            staging.clear()
    materials = _counted(job, counts)
    kept, added, removed = _summed(*materials).values()
    return Report(destination.path, kept, added, removed, job.shape, job.geometry, materials=materials)


def _counted(job: Job, counts: list[int]) -> tuple[MaterialCounts, ...]:
    """`counts` are the voxels kept, added and removed, of one material after the other."""
    each = zip(job.legend, *(counts[kind::3] for kind in range(3)), strict=True)
    return tuple(MaterialCounts(label.value, label.name, *numbers) for label, *numbers in each)


def _summed(*materials: MaterialCounts) -> dict[str, int]:
    return {kind: sum(getattr(material, kind) for material in materials) for kind in ("kept", "added", "removed")}


class _Run:
    def __init__(self, job: Job, staging: Staging, conditions: RunConditions, picture: Path | None) -> None:
        self.job, self.staging, self.conditions, self.picture = job, staging, conditions, picture
        self.identity = identify(job.volume)
        self.options = job.options
        self.purpose = {
            "model": job.fingerprint,
            "input": self.identity | {"path": None},  # a folder may be moved, or mounted elsewhere
            "options": self.options,
        }

    def check_free(self) -> None:
        if not self.conditions.overwrite and self._is_done():
            raise AlreadyDone(
                f"{self.staging.destination.path} already exists, made from this input in the same way.",
                "Choose another name, or make it again with --overwrite.",
            )
        self.staging.destination.check_free(overwrite=self.conditions.overwrite)
        if self.picture and os.path.lexists(self.picture) and not self.conditions.overwrite:
            raise already_exists(self.picture)

    def _is_done(self) -> bool:
        destination = self.staging.destination
        if not all(path.exists() for path in (*destination.parts, *filter(None, [self.picture]))):
            return False
        try:
            made = record.read_record(destination.path)
        except FaithError:
            return False
        wanted = {"input": self.identity, "options": self.options, **self.job.notes}
        return bool(self.identity["files"]) and all(made.get(key) == value for key, value in wanted.items())

    def complete(self, client: "Client | None") -> list[int]:
        if not self.staging.resume(self.purpose, overwrite=self.conditions.overwrite):
            self._start(client)
        plan = self._prepare(client)
        if not self._scan_is_unchanged(plan):
            if not self.conditions.overwrite:
                raise self.staging.refusal()
            self._start(client)
            plan = self._prepare(client)

        total = [self._work_through(stage) for stage in plan.masking][-1]
        last = plan.masking[-1]
        counts: list[int] = last.counts().ravel().tolist() if isinstance(last, OverlayStage) else list(total[:3])
        if "label" in self.options and not total.kept + total.removed:
            raise missing_label(self.options["label"])
        for stage in plan.pyramid:
            self._work_through(stage)
        if identify(self.job.volume) != self.identity:
            raise HopelessRun("The input changed while it was being read. Run again once it is complete.")
        self._write_result(plan, counts)
        self._draw(plan)
        self.meter.note("finish", 1, 1)
        self.meter.show()
        self.check_free()  # hours may have passed
        self.staging.publish(counts)
        return counts

    def _resources(self, client: "Client | None") -> Resources:
        workers, limit = self.conditions.workers, self.conditions.memory_limit
        if client is None:
            return Resources.local(workers, limit)
        everywhere, threads, memory = capacity(client)
        workers = workers or max(everywhere, 1)
        memory = limit or (memory or 2**32) // 2
        return Resources(workers, min(threads, workers), memory, limit is not None, self._sends_pieces)

    @property
    def _sends_pieces(self) -> bool:
        volume = self.job.volume
        return is_dask(volume.array) or not (volume.files or hasattr(volume.array, "store"))

    def _start(self, client: "Client | None") -> None:
        resources = self._resources(client)
        layout = resources.layout(self.job)
        resources.fit(self.job, layout)  # refuses too low a limit before earlier work is given up
        self.staging.start(self.purpose, layout)

    def _prepare(self, client: "Client | None") -> Plan:
        resources = self._resources(client)
        window, threads, readers = resources.fit(self.job, self.staging.layout)
        plan = make_plan(self.job, self.staging, window)
        # A number of workers that the user chose is a limit on all threads.
        self.executor: ThreadExecutor | ClusterExecutor = ThreadExecutor(
            threads, 0 if self.conditions.workers else readers
        )
        if client is not None:
            # The scheduler places the tasks, so only their total can keep a process within its memory.
            most = self.conditions.workers if threads == resources.threads else threads
            self.executor = ClusterExecutor(client, most, self.staging.work, self._sends_pieces)
        stages = [*plan.masking, *plan.pyramid]
        ending = ["finish"] if isinstance(plan.result, ZarrMask) else ["export", "finish"]
        self.meter = _Meter([*(stage.name for stage in stages), *ending], self.conditions.progress)
        self.journals = {stage.name: self._journal(stage) for stage in stages}
        self.meter.show()
        return plan

    def _journal(self, stage: Stage) -> Journal:
        journal = Journal(self.staging.journal(stage.name), len(stage.grid))
        # After a power cut, files can be shorter than the journal says.
        for index in journal.blocks(done=True):
            journal.done[index] = stored_bytes(stage, index) == journal.tally(index).stored
        self.meter.note(stage.name, int(journal.done.sum()), len(stage.grid))
        return journal

    def _scan_is_unchanged(self, plan: Plan) -> bool:
        """An array has no file to vouch for it, so the blocks already done are read again and compared."""
        journal = self.journals[plan.threshold.name]
        changed = []

        def compare(index: int, tally: Tally) -> None:
            if tally.checksum != journal.tally(index).checksum:
                changed.append(index)

        if plan.threshold.checksums and journal.done.any():
            check = replace(plan.threshold, targets=())
            self.executor.run(check, journal.blocks(done=True), compare, self.meter.show)
        return not changed

    def _work_through(self, stage: Stage) -> Tally:
        journal = self.journals[stage.name]
        done = int(journal.done.sum())

        def finished(index: int, tally: Tally) -> None:
            nonlocal done
            journal.add(index, tally)
            done += 1
            self.meter.note(stage.name, done, len(stage.grid))

        if done < len(stage.grid):
            self.executor.run(stage, journal.blocks(done=False), finished, self.meter.show)
        return journal.total()

    def _write_result(self, plan: Plan, counts: list[int]) -> None:
        materials = _counted(self.job, counts)
        account: Json = {
            "format_version": record.version_for(self.options),
            "version": __version__,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "input": self.identity,
            "options": self.options,
            "counts": _summed(*materials),
            "labels": [
                label._asdict() | {"counts": _summed(material)}
                for label, material in zip(self.job.legend, materials, strict=True)
            ],
            **self.job.notes,
        }
        if self.job.volume.caveats:
            account["caveats"] = self.job.volume.caveats
        if isinstance(plan.result, ZarrMask):
            plan.result.finish({ATTRIBUTE: account})
            return
        from napari_faith.io.writing import write_mask

        def exported(done: int, total: int) -> None:
            self.meter.note("export", done, total)
            self.meter.show()

        def clear() -> None:
            for part in list(self.staging.new.iterdir()):
                remove(part)

        path = self.staging.new / self.staging.destination.path.name
        clear()
        try:
            with at_most(self.conditions.workers):
                job, mask = self.job, _as_array(plan.result)
                write_mask(path, mask, job.geometry, value=job.value, legend=job.legend, progress=exported)
        except BaseException:
            clear()  # it cannot be resumed, and may be what filled the disk
            raise
        self.meter.note("export", 1, 1)
        if path.is_dir():
            account["listing"] = record.listing(path)
        record_beside(path).write_text(json.dumps(account, indent=1), encoding="utf-8")

    def _draw(self, plan: Plan) -> None:
        if self.picture and self.conditions.draw:
            self.conditions.draw(_as_array(plan.result), self.staging.scratch / _PICTURE)

    def hand_over_picture(self) -> None:
        if self.picture and (draft := self.staging.scratch / _PICTURE).exists():
            write_whole(self.picture, draft.read_bytes())  # it may be bound for another disk


def _as_array(result: ZarrMask | BitMask | BitPlanes) -> Sliceable:
    if isinstance(result, ZarrMask):
        import zarr

        return zarr.open_array(result.path / "0", mode="r")
    return BitReader(result) if isinstance(result, BitMask) else LabelReader(result)
