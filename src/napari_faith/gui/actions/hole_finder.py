"""The Next hole button leads, one by one, to the places where a wall most likely leaks."""

from functools import partial

from qtpy.QtCore import QObject

from napari_faith.gui.actions.navigator import Navigator
from napari_faith.gui.background import JobQueue
from napari_faith.gui.clean_up_preview import CleanUpPreview
from napari_faith.gui.layers import viewport
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.hole_search import HoleSearch
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.inputs.text import shape_text
from napari_faith.volume.regions import extent


class HoleFinder(QObject):
    def __init__(
        self, parent: QObject, session: Session, clean_up: CleanUpPreview, navigator: Navigator, notices: Notices
    ) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._clean_up, self._navigator, self._notices = session, clean_up, navigator, notices
        self._search: tuple[Scan, object, HoleSearch] | None = None
        session.edited.connect(self._give_up)

    def next(self) -> None:
        self._session.when_trained(self._find)

    def _find(self) -> None:
        session = self._session
        scan, model, material = session.scan, session.model, session.material
        if scan is None or model is None:
            return
        if self._search is None or self._search[:2] != (scan, material.key):
            self._search = scan, material.key, HoleSearch(scan.volume.array)
        search = self._search[2]
        box = viewport.box_view(scan.volume.shape, self._navigator.centre())
        excluded = scan.voxels(session.seeds.exclude)
        job = partial(search.next, model, self._clean_up.effect_on(material), box.region, excluded)

        def found(voxel: Point | None) -> None:
            self._notices.clear("seeds")
            if session.scan is not scan:
                return
            if voxel is not None:
                search.visited.append(voxel)
                self._navigator.ask_about_hole(scan.point(voxel), self.next)
                return
            where = f" in the {shape_text(extent(box.region))} voxels around here" if box.partial else ""
            text = f"No {'further ' if search.visited else ''}hole stands out{where}."
            self._notices.clear("navigator")
            self._notices.post("seeds", text + (" Go elsewhere, and try there." if box.partial else ""))
            search.visited.clear()

        self._notices.post("seeds", "Looking for holes…")
        self.jobs.submit("hole", job, found, partial(self._notices.fail, "seeds"))

    def _give_up(self) -> None:
        self.jobs.drop("hole")
