"""The three slices through a point follow the clicks, the sliders, the preview and the project's view."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_faith.gui.actions.navigator import Navigator
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.napari_types import MouseEvent, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.scan import Point
from napari_faith.gui.state.sections import Overlay, Section, sections
from napari_faith.typing import Doubles, Mask


class ThreeSlices(QObject):
    """The slices that are `drawn` while it `is_on`. `overlay` is `Showing.overlay`."""

    changed = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        chooser: ScanChooser,
        session: Session,
        view: SpecimenView,
        navigator: Navigator,
        overlay: Callable[[], tuple[object, Overlay | None]],
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.jobs, self.is_on, self.point = JobQueue(self), False, np.zeros(3)
        self.drawn: list[tuple[Section, Mask]] = []
        self._viewer, self._chooser, self._session, self._view = viewer, chooser, session, view
        self._navigator, self._overlay, self._failed = navigator, overlay, partial(notices.fail, "seeds")
        self._shape: object = None
        self._asked: tuple[object, object] = None, None
        self._soon = Deferred(self, self._request)
        navigator.moved.connect(Deferred(self, self._on_slider).start)  # the layers may be half gone at its signal
        navigator.pointed.connect(self._on_ring)
        session.opened.connect(self._on_scan)
        viewer.mouse_drag_callbacks.append(self._on_drag)

    def set_on(self, is_on: bool) -> None:
        scan = self._chooser.scan
        self.is_on, self.drawn, self._asked = is_on and scan is not None and not scan.flat, [], (None, None)
        self.jobs.drop("slices")
        if self.is_on:
            self.point = np.array(self._navigator.centre(), float)
        self.follow()
        self.changed.emit()

    def go_to(self, place: Doubles) -> None:
        """Move the point, and the main view with it unless that is in 3D."""
        if scan := self._session.scan:
            self.point = place.clip(0, np.subtract(scan.volume.shape, 1))
            if self._viewer.dims.ndisplay == 2:
                self._navigator.go_to(scan.point(np.round(self.point)))
            self.follow()

    def enlarge(self, section: Section) -> None:
        """Show in the main view the scan's slice that is nearest to one of the three."""
        if scan := self._session.scan:
            point = scan.point(np.round(self.point))
            self._navigator.slice_across(int(np.abs(np.linalg.inv(section.to_scan)[section.axis, :3]).argmax()), point)

    def follow(self) -> None:
        if self.is_on:
            self._soon.start()

    def close(self) -> None:
        self.jobs.close()
        self._viewer.mouse_drag_callbacks.remove(self._on_drag)

    def _on_scan(self) -> None:
        """Go to the middle of another scan. The main view has yet to."""
        point, scan, was, self._shape = self.point, self._session.scan, self._shape, None
        self.set_on(self.is_on)
        if scan:
            self._shape = scan.volume.shape
            self.point = point if was == self._shape else np.floor_divide(self._shape, 2.0)

    def _on_ring(self, point: Point) -> None:
        if self.is_on and np.abs(self.point - point[-3:]).max() > 0.5:
            self.point = np.array(point[-3:], float)
            self.follow()

    def _on_slider(self) -> None:
        is_open = self.is_on and self._chooser.image in self._viewer.layers
        if is_open and (axis := self._navigator.axis) is not None and (placement := self._chooser.placement):
            level = round(placement.drawn_at(self._viewer, self._viewer.dims.point)[axis - 3])
            if abs(self.point[axis] - level) > 0.5:
                self.point[axis] = level
                self.follow()

    def _on_drag(self, viewer: Viewer, event: MouseEvent) -> Iterator[None]:
        pressed = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_click = event.button == viewport.LEFT_BUTTON and np.linalg.norm(event.pos - pressed) < viewport.CLICK_PIXELS
        if self.is_on and is_click and viewer.dims.ndisplay == 2 and (placement := self._chooser.placement):
            self.point = np.round(placement.drawn_at(viewer, event.position)[-3:])
            self.follow()

    def _request(self) -> None:
        scan, frame, image = self._session.scan, self._view.frame, self._chooser.image
        if not self.is_on or scan is None or frame is None or image is None:
            return
        (name, overlay), limits = self._overlay(), tuple(image.contrast_limits)
        (was, _), asked = self._asked, ((scan.token, frame.matrix.tolist(), self.point.tolist()), (frame, limits, name))
        if asked == self._asked:
            return
        self._asked, found = asked, sections(scan, frame, self.point)

        @giving_way()
        def draw(overlay: Overlay | None, ticket: Ticket) -> list[tuple[Section, Mask]]:
            return [(one, one.pixels(scan.volume.array, limits, overlay, ticket.check)) for one in found]

        def done(is_bare: bool, drawn: list[tuple[Section, Mask]]) -> None:
            self.drawn = drawn
            self.changed.emit()
            if is_bare and overlay:
                self.jobs.submit("slices", partial(draw, overlay), partial(done, False), self._failed)

        # At a new place the grey values come first, as the labels take many times as long.
        is_bare = was != asked[0]
        self.jobs.submit("slices", partial(draw, None if is_bare else overlay), partial(done, is_bare), self._failed)
