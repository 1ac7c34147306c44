"""The full run and the other long jobs: one at a time, with progress, and each can be cancelled."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QObject, QTimer, Signal

from napari_faith.errors import FaithError, WouldOverwrite
from napari_faith.gui.background import JobQueue
from napari_faith.gui.layers.box_layer import BoxLayer, enclosing
from napari_faith.gui.layers.result_layers import FinishedMask, ResultLayers, read_mask
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.jobs import JobProgress, Superseded, Ticket
from napari_faith.gui.state.run_choices import beside, command, proposed_output
from napari_faith.gui.state.scan import Scan
from napari_faith.inputs.boxes import Box
from napari_faith.typing import Floats

if TYPE_CHECKING:
    from napari_faith.model import ModelCore

T = TypeVar("T")
Outcome = TypeVar("Outcome")

_TICK_MS = 200
_MAX_TRIANGLES = 1_500_000


class Runner(QObject):
    """`progress` is that of the job under way. `command` stays until it is out of date."""

    changed = Signal()

    def __init__(
        self,
        parent: QObject,
        chooser: ScanChooser,
        session: Session,
        trial: BoxLayer,
        results: ResultLayers,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self.progress: JobProgress | None = None
        self.command = ""
        self.smooth = 0
        self._chooser, self._session, self._trial = chooser, session, trial
        self._results, self._notices = results, notices
        self._proposed: tuple[Scan, Path] | None = None
        self._tick = QTimer(self)
        self._tick.setInterval(_TICK_MS)
        self._tick.timeout.connect(self.changed)
        for edited in (session.edited, session.run_edited, trial.edited):
            edited.connect(self.forget)
        results.painted.connect(self._offer_to_save)

    @property
    def roi(self) -> Box | None:
        return enclosing(self._trial.boxes)

    @property
    def output(self) -> Path | None:
        if (scan := self._session.scan) is None:
            return None
        if self._proposed is None or self._proposed[0] is not scan:
            self._proposed = scan, proposed_output(scan)
        proposed, named = self._proposed[1], self._session.work.run.output
        if named:
            return proposed.parent / (str(Path.home()) + named[1:] if re.match(r"~[/\\]", named) else named)
        return beside(proposed, f"-trial{proposed.suffix}") if self.roi else proposed

    @property
    def is_of_another_scan(self) -> bool:
        """Whether the newest mask, if there is one, belongs to another layer, time point or channel."""
        made, scan = self._results.newest, self._session.scan
        return made is not None and (
            scan is None or (made.image_id, made.scan.lead) != (self._chooser.image_id, scan.lead)
        )

    @property
    def is_out_of_date(self) -> bool:
        """Whether it belongs to this scan, for which Segment would now give another."""
        made, scan, model = self._results.newest, self._session.scan, self._session.model
        if made is None or scan is None or self.is_of_another_scan:
            return False
        now = self._chooser.revision, scan.volume.geometry, model and model.fingerprint, self._session.work.run.steps
        return now != (made.revision, made.scan.volume.geometry, made.model.fingerprint, made.clean_up)

    @property
    def caveat(self) -> str:
        """What speaks against using it."""
        if self.is_of_another_scan:
            return "The mask is of another scan."
        return "The mask is out of date." if self.is_out_of_date else ""

    def with_newest_mask(self, action: Callable[[], None], anyway: str) -> None:
        """At once, unless there is a `caveat`. `anyway` is then the button that goes on."""

        def go_on() -> None:
            self._notices.clear("run")
            action()

        if self.caveat:
            self._notices.post("run", self.caveat, ("Segment again", self.segment), (anyway, go_on), error=True)
        else:
            action()

    def segment(self) -> None:
        self._session.with_model(self._segment)

    def cancel(self) -> None:
        if self.progress:
            self.progress.cancelled.set()
            self.changed.emit()

    def show_command(self) -> None:
        self._session.with_model(self._show_command)

    def hide_command(self) -> None:
        self.jobs.drop("command")
        if self.command:
            self.command = ""
            self.changed.emit()

    def forget(self) -> None:
        """After an edit, neither the command nor an offer to run again means what the user sees."""
        self.hide_command()
        self._notices.clear("run")

    def set_smooth(self, smooth: int) -> None:
        self.smooth = smooth

    def show_surface(self) -> None:
        if (result := self._results.newest) is None:
            return
        smooth = self.smooth

        def build(progress: JobProgress, _: bool) -> tuple[Floats, NDArray[np.int32]]:
            from napari_faith.surface import surface_arrays

            arrays = surface_arrays(result.mask, smooth=smooth, max_triangles=_MAX_TRIANGLES, progress=progress)
            if not len(arrays[1]):
                raise FaithError("The mask is empty, so it has no surface.")
            return arrays

        self._start("Meshing", build, lambda arrays: self._results.show_surface(result, *arrays))

    def export_surface(self, path: Path) -> None:
        """The file dialog has already asked whether to replace `path`."""
        if (result := self._results.newest) is None:
            return
        smooth = self.smooth

        def export(progress: JobProgress, _: bool) -> str:
            from napari_faith.surface import mesh

            return mesh(result.mask, path, smooth=smooth, progress=progress, overwrite=True).summary()

        self._start("Meshing", export, partial(self._notices.post, "run"))

    def close(self) -> None:
        self.cancel()
        self.jobs.close()

    def _segment(self, model: "ModelCore") -> None:
        scan, placement, output, roi = self._session.scan, self._chooser.placement, self.output, self.roi
        if scan is None or placement is None or output is None:
            return
        options = self._session.work.run.options(output, roi)
        image_id, revision, steps = self._chooser.image_id, self._chooser.revision, self._session.work.run.steps
        corner = scan.point(start for start, _ in roi) if roi else scan.point((0, 0, 0))

        def run(progress: JobProgress, overwrite: bool) -> tuple[FinishedMask, str]:
            from napari_faith.model import Model
            from napari_faith.run import segment
            from napari_faith.run.report import summary_of

            report = segment(scan.volume, Model(model), output, progress=progress, overwrite=overwrite, **options)
            mask = read_mask(report.output, report.geometry)
            finished = FinishedMask(scan, image_id, placement, corner, model, report.output, mask, revision, steps)
            return finished, summary_of(report, aligned=False)

        def done(answer: tuple[FinishedMask, str]) -> None:
            result, summary = answer
            self._results.show(result)
            self._notices.post("run", summary)

        self._start("Segmenting", run, done, stopped="Stopped. Press Segment to go on from there.")

    def _offer_to_save(self, result: FinishedMask) -> None:
        output = beside(result.path, "-painted" + result.path.name.removeprefix(beside(result.path, "").name))

        def save(progress: JobProgress, overwrite: bool) -> str:
            from napari_faith.run import clean

            return f"Wrote {clean(result.mask, output, progress=progress, overwrite=overwrite).output}"

        def saved(text: str) -> None:
            self._notices.clear("paint")
            self._notices.post("run", text)

        action = "Save a copy", partial(self._start, "Saving", save, saved)
        self._notices.post("paint", "What you painted is not in the file.", action)

    def _show_command(self, model: "ModelCore") -> None:
        scan, output = self._session.scan, self.output
        if scan is None or output is None:
            return
        # Named after its rule, so that no earlier command's model is ever replaced by another.
        path = beside(output, f"-{model.fingerprint[:8]}.json")
        text = command(scan, path, output, self._session.work.run.options(output, self.roi))

        def done(_: None) -> None:
            self.command = text + (" --import FEATURES.py" if model.custom else "")
            self.changed.emit()

        self.jobs.submit("command", lambda _: model.save(path), done, partial(self._notices.fail, "run"))

    def _start(
        self,
        title: str,
        job: Callable[[JobProgress, bool], T],
        done: Callable[[T], None],
        *,
        stopped: str = "Stopped.",
        overwrite: bool = False,
    ) -> None:
        """`job` takes the progress callback, and whether it may replace what is at its output."""
        if self.progress:
            return
        self.progress = progress = JobProgress(title)

        def work(_: Ticket) -> T:
            return job(progress, overwrite)

        def end(then: Callable[[Outcome], None], answer: Outcome) -> None:
            self.progress = None
            self._tick.stop()
            then(answer)
            self.changed.emit()

        def failed(error: Exception) -> None:
            if isinstance(error, Superseded):
                self._notices.post("run", stopped)
            elif isinstance(error, WouldOverwrite):
                again = partial(self._start, title, job, done, stopped=stopped, overwrite=True)
                self._notices.post("run", error.cause, ("Replace it", again), error=True)
            else:
                self._notices.fail("run", error)

        self._notices.clear("run")
        self.jobs.submit("job", work, partial(end, done), partial(end, failed))
        self._tick.start()
        self.changed.emit()
