"""Saves the work after every edit, and offers it when the same scan is opened again."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from qtpy.QtCore import QObject, QStandardPaths

from napari_faith.gui.actions.materials import Arrangement, MaterialList
from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.session import Session
from napari_faith.gui.state import autosave
from napari_faith.gui.state.autosave import AutosaveFiles, SavedWork
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.seed_history import Seeds, counted, in_words
from napari_faith.gui.state.work import MOST_MATERIALS, MaterialWork, SavedMaterial, ScanWork, with_own_names


@dataclass
class _Offer:
    """Of earlier work. Until it is answered, the autosave holds that work as well as what has been done since."""

    #: The material with which the scan was opened, and the seeds that it had then.
    first: MaterialWork
    at_start: Seeds
    #: None until the file has been read.
    found: tuple[SavedWork, datetime] | None = None
    #: What the user has loaded instead. That takes over the autosave with its first edit.
    loaded: tuple[SavedMaterial, ...] | None = None

    def with_new_work(self, saved: SavedWork, work: ScanWork) -> SavedWork:
        """New clicks join a lone material that they can be meant for. Otherwise they stay a material of their own."""
        if self.first not in work.materials:
            return saved
        earlier, materials = set(self.at_start.points), list(saved.materials)
        new = self.first.seeds.where(lambda point: point not in earlier)
        if len(materials) == 1 and materials[0].settings.dark == self.first.settings.dark:
            materials[0] = replace(materials[0], seeds=materials[0].seeds.merged(new))
        elif new.points:
            materials.append(self.first.snapshot())
        materials += [material.snapshot() for material in work.materials if material is not self.first]
        return replace(saved, materials=with_own_names(materials[:MOST_MATERIALS]))


#: An offer outlasts the dock and a change of scan, as the work does.
_OFFERS: WeakKeyDictionary[ScanWork, _Offer] = WeakKeyDictionary()
#: So does the knowledge of which files are the work's own.
_FILES: WeakKeyDictionary[ScanWork, AutosaveFiles] = WeakKeyDictionary()


class Autosaver(QObject):
    def __init__(self, parent: QObject, session: Session, materials: MaterialList, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._materials, self._notices = session, materials, notices
        self._files: AutosaveFiles | None = None
        self._asking_about: ScanWork | None = None
        self._is_owed = False
        session.edited.connect(self._save)
        session.amended.connect(self._save)
        notices.changed.connect(self._on_notices)

    def open(self, scan: Scan | None, *, is_new: bool) -> None:
        """Start on another layer and, if it `is_new` to us, offer what was saved for it."""
        session, self._asking_about, self._is_owed = self._session, None, False
        self.jobs.drop("recovery")
        self._notices.clear("recovery", "unread")
        if scan is None:
            self._files = None
            return
        user_data = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
        path, files = autosave.path_for(scan, Path(user_data)), _FILES.get(session.work)
        self._files = _FILES[session.work] = files = files if files and files.first == path else AutosaveFiles(path)
        if is_new:
            _OFFERS[session.work] = _Offer(session.material, session.seeds)
        if offer := _OFFERS.get(session.work):
            self.jobs.submit(
                "recovery",
                lambda _: (offer.found, []) if offer.found else files.read(scan),
                lambda read: self._ask(offer, *read),
                partial(self._notices.fail, "files"),
            )

    @property
    def _present(self) -> SavedWork:
        work = self._session.work
        return SavedWork(tuple(m.snapshot() for m in work.materials), work.materials.index(work.current), work.run)

    def _save(self) -> None:
        session, files = self._session, self._files
        self._is_owed = self.jobs.awaits("recovery")
        if session.scan is None or files is None or self._is_owed or session.is_losing_seeds:
            return
        name, work, offer = session.scan.name, self._present, _OFFERS.get(session.work)
        if offer and offer.found and offer.first in session.work.materials:
            work = offer.with_new_work(offer.found[0], session.work)
        elif offer and offer.found:
            offer.loaded = offer.loaded or work.materials
            if work.materials == offer.found[0].materials:
                self._notices.clear("recovery")
            elif work.materials == offer.loaded:
                return

        def failed(error: Exception) -> None:
            text = f"Your work is not being saved automatically, so use Save. {plain_words(error)}"
            self._notices.post("autosave", text, error=True)

        self.jobs.submit(
            f"autosave {files.first} {id(files)}",
            lambda _: files.save(name, work),
            lambda _: self._notices.clear("autosave"),
            failed,
        )

    def _ask(self, offer: _Offer, found: tuple[SavedWork, datetime] | None, failures: list[str]) -> None:
        work = self._session.work
        if failures:
            text = " ".join(
                ["Earlier work on this scan cannot be restored.", *failures, "New work is saved beside it."]
            )
            self._notices.post("unread", text, error=True)
        if found and (scan := self._session.scan) and found[0] != self._present:
            saved, time = found
            materials = tuple(replace(one, seeds=one.seeds.where(scan.holds)) for one in saved.materials)
            offer.found = replace(saved, materials=materials), time
            what = f"threshold {materials[0].settings.threshold:g}"
            self._notices.post(
                "recovery",
                f"You worked on this scan before ({time:%Y-%m-%d %H:%M}): {in_words(*(m.seeds for m in materials))}, "
                f"{counted(len(materials), 'material') if len(materials) > 1 else what}.",
                ("Restore", partial(self._restore, offer, offer.found[0])),
                ("Start afresh", partial(self._notices.clear, "recovery")),
            )
            self._asking_about = work
        else:
            del _OFFERS[work]
        if self._is_owed:
            self._save()

    def _on_notices(self) -> None:
        if self._asking_about and "recovery" not in self._notices.current:
            del _OFFERS[self._asking_about]
            self._asking_about = None

    def _restore(self, offer: _Offer, saved: SavedWork) -> None:
        self._notices.clear("recovery")
        work = self._session.work
        saved = offer.with_new_work(saved, work)
        materials = [material.taken_up() for material in saved.materials]
        if offer.first in work.materials:
            work.run = saved.run
            self._session.set_materials(materials, materials[saved.current])
        else:
            self._materials.replace(Arrangement(materials, materials[saved.current], {}, saved.run))
