"""The user says which way is up and front, crops, and saves volumes that are turned and cropped so."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.actions.navigator import Navigator
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers.canvas_tools import Aim, CanvasTools, Tool
from napari_faith.gui.layers.open_masks import OpenMask
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.napari_types import Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.jobs import JobProgress
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.text import shape_text
from napari_faith.typing import Doubles
from napari_faith.volume import Volume
from napari_faith.volume.arrays import foreground
from napari_faith.volume.view import CAMERAS, UNCROPPED, Crop, Frame, View, outline

THREE_POINTS = "three points"
_HINTS = (
    "Click on three points that are to lie level, in 3D or in slices. First one at the front, such as the snout.",
    "Now click on one at the back, on the specimen's own left, such as its left ear.",
    "Now click on the same place on its right.",
)
#: So many voxels stay around a mask that the crop is fitted to.
_MARGIN = 3


class Orientation(QObject):
    """The editor of the project's view. `points` are those of the three that have been clicked so far."""

    #: The crop has changed, and is no longer being dragged.
    cropped = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        session: Session,
        view: SpecimenView,
        navigator: Navigator,
        tools: CanvasTools,
        long_jobs: LongJobs,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.points: list[Point] = []
        self.is_dragging = False
        self._viewer, self._session, self._view, self._navigator = viewer, session, view, navigator
        self._tools, self._long_jobs, self._notices = tools, long_jobs, notices
        self._turned: object = (None, None)
        self._crop: object = None
        self._soon = Deferred(self, self._follow)
        session.changed.connect(self._soon.start)
        viewer.dims.events.ndisplay.connect(self._on_view)
        tools.changed.connect(self._on_tool)

    def take_as_front(self) -> None:
        """Take the side that 3D view shows for the front, as it stands."""
        if self._viewer.dims.ndisplay == 2:
            self._notices.post("seeds", "Press 3D, and turn the specimen until it faces you upright.", error=True)
        elif scan := self._session.scan:
            ahead, up = self._view.on_screen()
            self._turn(View.facing(up, -ahead, scan.volume.geometry))

    def toggle_three_points(self) -> None:
        self._tools.toggle(Tool(THREE_POINTS, _HINTS[0], self._click))

    def reset(self) -> None:
        self._set(View())

    def set_crop(self, crop: Crop, *, goes_on: bool = False) -> None:
        self.is_dragging = goes_on
        self._session.amend(
            replace(self._session.project, view=replace(self._session.project.view, crop=crop)), "crop", goes_on=goes_on
        )

    def fit_crop(self, mask: OpenMask) -> None:
        if (frame := self._view.frame) is None:
            return
        (volume, _), view = mask.voxels(self._viewer), self._session.project.view

        def done(box: Doubles) -> None:
            if self._session.project.view == view and self._view.frame is frame:
                box += np.multiply([[-1], [1]], (_MARGIN + 0.5) * max(frame.geometry.spacing))
                low, high = ((box - frame.whole[0]) / np.ptp(frame.whole, axis=0)).clip(0, 1).round(6).tolist()
                self.set_crop(tuple(zip(low, high, strict=True)))

        job = partial(_box_around, volume, frame.of(self._view.to_scan(mask.layer)))
        self._long_jobs.start("Measuring", job, done, writes=False)

    def save(self, path: Path, mask: OpenMask | None) -> None:
        """Write a mask, or else the scan, turned and cropped. The file dialog has already asked about replacing."""
        scan, frame = self._session.scan, self._view.frame
        if scan is None or frame is None:
            return
        volume, own, legend = scan.volume, frame, None
        if mask:
            volume, own, legend = mask.voxels(self._viewer)[0], frame.of(self._view.to_scan(mask.layer)), mask.legend

        def write(progress: JobProgress, _: bool) -> str:
            from napari_faith.engine.driver import Conditions
            from napari_faith.io.checks import check_output_file
            from napari_faith.run.turning import write_turned

            check_output_file(path, scan.volume.files, overwrite=True)
            write_turned(volume, own, grid := frame.grid(), path, legend, Conditions(progress=progress, overwrite=True))
            return f"Wrote {path}: {shape_text(grid[0])} voxels{', resampled at a slant' * frame.is_oblique}."

        self._long_jobs.start("Saving", write, partial(self._notices.post, "run"))

    def close(self) -> None:
        self._viewer.dims.events.ndisplay.disconnect(self._on_view)

    def _click(self, path: list[Aim]) -> None:
        if (scan := self._session.scan) is None or (place := path[0].hit()) is None:
            return
        self.points.append(scan.point(np.round(place)))
        if len(self.points) < 3:
            self._tools.arm(Tool(THREE_POINTS, _HINTS[len(self.points)], self._click))
            return
        nose, left, right = (point[-3:] for point in self.points)
        self._tools.arm(None)
        try:
            self._turn(View.through(nose, left, right, scan.volume.geometry))
        except FaithError as error:
            self._notices.fail("seeds", error)

    def _turn(self, view: View) -> None:
        was_cropped = self._session.project.view.crop != UNCROPPED
        self._set(view)
        if self._viewer.dims.ndisplay == 3:
            self._view.look(CAMERAS["front"])
        text = "Up and front are set. Slices, figures and saved surfaces follow them."
        self._notices.post("seeds", text + " The crop was for the old ones, and has gone." * was_cropped)

    def _set(self, view: View) -> None:
        self._notices.clear("seeds")
        self._session.amend(replace(self._session.project, view=view))

    def _on_tool(self) -> None:
        if self._tools.name != THREE_POINTS:
            self.points.clear()

    def _on_view(self, _: object) -> None:
        self._soon.start()

    def _follow(self) -> None:
        view = self._session.project.view
        if self._viewer.dims.ndisplay == 2 and self._turned != (view.up, view.front):
            self._turned = view.up, view.front
            self._navigator.stand_upright()
        if not self.is_dragging and self._crop != (crop := None if view.crop == UNCROPPED else view):
            self._crop = crop
            self.cropped.emit()


def _box_around(mask: Volume, frame: Frame, progress: JobProgress, _: bool) -> Doubles:
    from napari_faith.engine.driver import Conditions
    from napari_faith.run.analysis import analysing

    ends = list[Doubles]()

    def add(_: int, chunks: list[Doubles]) -> None:
        ends.extend(end for places in chunks if len(places) for end in (places.min(axis=0), places.max(axis=0)))

    with analysing([mask], Conditions(progress=progress), {"read": 1}, None) as analysis:
        stage = analysis.driver.reducing("read", mask)
        analysis.run(replace(stage, measure=lambda region, voxels: outline(foreground(voxels), region, frame)), add)
    if not ends or (np.min(ends, axis=0) > frame.whole[1]).any() or (np.max(ends, axis=0) < frame.whole[0]).any():
        raise FaithError("The mask is empty or lies beside the scan, so there is nothing to fit the crop to.")
    return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])
