"""Saves the work after every edit, and offers it when the same scan is opened again."""

from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject, QStandardPaths

from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.session import Session
from napari_faith.gui.state import autosave
from napari_faith.gui.state.autosave import SavedWork
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import Seeds, counted
from napari_faith.gui.state.work import MOST_MATERIALS


class Autosaver(QObject):
    def __init__(self, parent: QObject, session: Session, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._notices = session, notices
        #: The material with which the scan was opened, and the seeds that it had then.
        self._first, self._at_start = session.material, Seeds()
        self._path: Path | None = None
        self._offered: SavedWork | None = None
        self._is_owed = False
        session.edited.connect(self._save)
        session.amended.connect(self._save)

    def open(self, scan: Scan | None, *, offer: bool) -> None:
        """Start on another layer and, if it is new to us, `offer` what was saved for it."""
        self.jobs.drop("recovery")
        self._notices.clear("recovery")
        user_data = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
        self._path = path = autosave.path_for(scan, Path(user_data)) if scan else None
        self._first, self._at_start, self._is_owed = self._session.material, self._session.seeds, False
        if path and offer:
            failed = partial(self._notices.fail, "files")
            self.jobs.submit("recovery", lambda _: autosave.load(path), self._offer, failed)

    @property
    def _present(self) -> SavedWork:
        work = self._session.work
        return SavedWork(tuple(m.snapshot() for m in work.materials), work.materials.index(work.current), work.run)

    def _save(self) -> None:
        scan, path = self._session.scan, self._path
        self._is_owed = self.jobs.awaits("recovery")
        if scan is None or path is None or self._is_owed:
            return
        work = self._present
        if self._offered and "recovery" in self._notices.current:  # so a second crash loses neither
            work = self._with_new_work(self._offered)

        def failed(error: Exception) -> None:
            text = f"Your work is not being saved automatically, so use Save. {plain_words(error)}"
            self._notices.post("autosave", text, error=True)

        self.jobs.submit(
            f"autosave {path}",
            lambda _: autosave.save(path, scan.name, work),
            lambda _: self._notices.clear("autosave"),
            failed,
        )

    def _offer(self, found: tuple[SavedWork, datetime] | None) -> None:
        if found and (scan := self._session.scan) and found[0] != self._present:
            saved, time = found
            materials = tuple(replace(one, seeds=one.seeds.where(scan.holds)) for one in saved.materials)
            self._offered = saved = replace(saved, materials=materials)
            seeds = counted(sum(len(material.seeds) for material in materials), "seed")
            what = f"threshold {materials[0].settings.threshold:g}"
            self._notices.post(
                "recovery",
                f"You worked on this scan before ({time:%Y-%m-%d %H:%M}): "
                f"{seeds}, {counted(len(materials), 'material') if len(materials) > 1 else what}.",
                ("Restore", partial(self._restore, saved)),
                ("Start afresh", partial(self._notices.clear, "recovery")),
            )
        if self._is_owed:
            self._save()

    def _restore(self, saved: SavedWork) -> None:
        self._notices.clear("recovery")
        saved = self._with_new_work(saved)
        materials = [material.taken_up() for material in saved.materials]
        self._session.work.run = saved.run
        self._session.set_materials(materials, materials[saved.current])

    def _with_new_work(self, saved: SavedWork) -> SavedWork:
        """What was clicked while the offer stood goes to the material last edited. New materials go to the end."""
        earlier, present = set(self._at_start.points), self._session.work.materials
        new = self._first.seeds.where(lambda point: point not in earlier) if self._first in present else Seeds()
        materials = [*saved.materials, *(material.snapshot() for material in present if material is not self._first)]
        last = materials[saved.current]
        materials[saved.current] = replace(last, seeds=last.seeds.merged(new))
        return replace(saved, materials=tuple(materials[:MOST_MATERIALS]))
