"""The Save button writes all the work, or just the seeds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject

from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.work_files import save_work
from napari_faith.volume.regions import whole


class Saver(QObject):
    def __init__(self, parent: QObject, session: Session, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._notices = session, notices

    def save(self, path: Path) -> None:
        """Save all the work or, to a CSV file, the seeds of the material being edited."""
        if path.suffix.lower() != ".csv":
            target = path if path.suffix.lower() == ".json" else path.with_name(f"{path.name}.json")
            self._session.when_trained(partial(self._save_work, target))
        elif (scan := self._session.scan) is not None:
            from napari_faith.io.seeds import write_seeds

            include, exclude = map(scan.voxels, (self._session.seeds.include, self._session.seeds.exclude))
            self._write(path, partial(write_seeds, path, include, exclude))

    def _save_work(self, path: Path) -> None:
        if (scan := self._session.scan) is not None:
            materials = self._session.materials(whole(scan.volume.shape))
            self._write(path, partial(save_work, path, materials, scan.volume))

    def _write(self, path: Path, write: Callable[[], None]) -> None:
        lead, materials = self._session.scan.lead if self._session.scan else (), self._session.project.materials
        is_all = all(point[: len(lead)] == lead for material in materials for point in material.seeds.points)
        text = f"Saved {path.name}" + ("." if is_all else ", with only the clicks of this time point or channel.")
        self.jobs.submit(
            f"save {path}",
            lambda _: write(),
            lambda _: self._notices.post("files", text),
            partial(self._notices.fail, "files"),
        )
