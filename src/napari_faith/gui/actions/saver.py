"""Saves and loads the user's work: autosave and its recovery, and model and seed files."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtCore import QObject, QStandardPaths

from napari_faith.errors import FaithError
from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.session import Session
from napari_faith.gui.state import autosave
from napari_faith.gui.state.jobs import Ticket
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import Seeds, counted
from napari_faith.typing import Points

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


class WorkSaver(QObject):
    def __init__(self, parent: QObject, session: Session, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._notices = session, notices
        self._at_start = Seeds()
        self._path: Path | None = None
        self._offered: autosave.SavedWork | None = None
        session.edited.connect(self._autosave)
        session.run_edited.connect(self._autosave)
        session.snapped.connect(self._autosave)

    def open(self, scan: Scan | None, *, offer: bool) -> None:
        """Start on another layer and, if it is new to us, `offer` what was saved for it."""
        self.jobs.drop("recovery")
        self.jobs.drop("load")
        self._notices.clear("recovery", "files")
        user_data = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
        self._path = path = autosave.path_for(scan, Path(user_data)) if scan else None
        self._at_start = self._session.seeds
        if path and offer:
            self.jobs.submit("recovery", lambda _: autosave.load(path), self._offer, self._failed)

    def load(self, path: Path) -> None:
        """A model's seeds and settings replace the present ones. A CSV file's seeds are added."""
        if (scan := self._session.scan) is None:
            return

        def read(_: Ticket) -> "ModelCore | tuple[Points, Points]":
            from napari_faith.io.seeds import read_seeds
            from napari_faith.model import core_of, load_model

            if path.suffix.lower() != ".json":
                return read_seeds(path)
            return core_of(load_model(path)).with_seeds_moved().for_scan(scan.volume.array)

        self.jobs.submit("load", read, partial(self._loaded, scan, path), self._failed)

    def save(self, path: Path) -> None:
        """The model or, to a CSV file, just the seeds."""
        if path.suffix.lower() != ".csv":
            target = path if path.suffix.lower() == ".json" else path.with_name(f"{path.name}.json")
            self._session.with_model(lambda model: self._write(target, model.save))
        elif (scan := self._session.scan) is not None:
            from napari_faith.io.seeds import write_seeds

            include, exclude = (
                scan.voxels(self._session.seeds.include),
                scan.voxels(self._session.seeds.exclude),
            )
            self._write(path, lambda path: write_seeds(path, include, exclude))

    def _write(self, path: Path, write: Callable[[Path], None]) -> None:
        self.jobs.submit(
            f"save {path}",
            lambda _: write(path),
            lambda _: self._notices.post("files", f"Saved {path.name}."),
            self._failed,
        )

    def _loaded(self, scan: Scan, path: Path, content: "ModelCore | tuple[Points, Points]") -> None:
        voxels = content if isinstance(content, tuple) else (content.include, content.exclude)
        shape = scan.volume.shape
        inside = [
            [v for v in kind.round() if all(0 <= i < n for i, n in zip(v, shape, strict=True))] for kind in voxels
        ]
        seeds = Seeds(*(tuple(map(scan.point, kind)) for kind in inside))
        outside = sum(map(len, voxels)) - len(seeds)
        present = self._session.seeds
        if not isinstance(content, tuple):
            elsewhere = present.where(lambda point: point[: len(scan.lead)] != scan.lead)
            self._session.restore(elsewhere.merged(seeds), content.settings, content)
        elif outside:
            text = f"{path.name} has {counted(outside, 'seed')} outside this scan. Is it for another scan?"
            self._failed(FaithError(text))
            return
        else:
            self._session.set_seeds(present.merged(seeds))
        text = f"Loaded {path.name} with {counted(len(seeds), 'seed')}."
        if outside:
            text += f" Another {outside} lie outside this scan, so your next edit will retrain without them."
        self._notices.post("files", text)

    def _autosave(self) -> None:
        session, path = self._session, self._path
        if session.scan is None or path is None or self.jobs.awaits("recovery"):
            return
        name, seeds, settings, run = session.scan.name, session.seeds, session.settings, session.work.run
        if self._offered and "recovery" in self._notices.current:  # so a second crash loses neither
            seeds, settings, run = (
                self._with_new_seeds(self._offered),
                self._offered.settings,
                self._offered.run,
            )

        def failed(error: Exception) -> None:
            text = f"Your work is not being saved automatically, so use Save. {plain_words(error)}"
            self._notices.post("autosave", text, error=True)

        self.jobs.submit(
            f"autosave {path}",
            lambda _: autosave.save(path, name, seeds, settings, run),
            lambda _: self._notices.clear("autosave"),
            failed,
        )

    def _offer(self, saved: autosave.SavedWork | None) -> None:
        session = self._session
        present = session.seeds, session.settings, session.work.run
        if saved and session.scan and (saved.seeds, saved.settings, saved.run) != present:
            self._offered = saved = replace(saved, seeds=saved.seeds.where(session.scan.holds))
            self._notices.post(
                "recovery",
                f"You worked on this scan before ({saved.time:%Y-%m-%d %H:%M}): "
                f"{counted(len(saved.seeds), 'seed')}, threshold {saved.settings.threshold:g}.",
                ("Restore", partial(self._restore, saved)),
                ("Start afresh", partial(self._notices.clear, "recovery")),
            )
        if session.seeds != self._at_start:
            self._autosave()

    def _restore(self, saved: autosave.SavedWork) -> None:
        self._notices.clear("recovery")
        self._session.work.run = saved.run
        self._session.restore(self._with_new_seeds(saved), saved.settings)

    def _with_new_seeds(self, saved: autosave.SavedWork) -> Seeds:
        earlier = {*self._at_start.include, *self._at_start.exclude}
        return saved.seeds.merged(self._session.seeds.where(lambda point: point not in earlier))

    def _failed(self, error: Exception) -> None:
        self._notices.fail("files", error)
