"""One tool at a time takes the clicks and drags on the canvas, in slices and in 3D, whichever layer is selected."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_faith.gui import compat
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.picking import picked
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import MouseEvent, Viewer
from napari_faith.typing import Doubles


@dataclass(frozen=True)
class Aim:
    """A place of the pointer, in the scan's z, y and x. In 3D view it is any `point` on a ray."""

    point: Doubles
    #: A step of one voxel into the screen.
    direction: Doubles
    #: The axis across the slice, and None in 3D view.
    axis: int | None
    #: Finds the place that is meant: the point itself on a slice, and in 3D view the first that the ray meets.
    hit: Callable[[], Doubles | None]


class Tool(NamedTuple):
    name: str
    hint: str
    #: Gets the path of a drag if the tool `draws`, or else the one place of a click.
    use: Callable[[list[Aim]], None]
    draws: bool = False
    #: Gives the diameter of its brush, in voxels.
    brush: Callable[[], float] | None = None
    #: Gets a click of the right button.
    take_back: Callable[[Aim], None] | None = None


class CanvasTools(QObject):
    """The holder of the `armed` tool. Any other use of the mouse that the user chooses puts it away."""

    changed = Signal()

    def __init__(self, parent: QObject, viewer: Viewer, chooser: ScanChooser) -> None:
        super().__init__(parent)
        self.armed: Tool | None = None
        self._viewer, self._chooser = viewer, chooser
        self._trace: _Trace | None = None
        self._due: list[Callable[[], None]] = []
        # The layers must not change while napari is still handling the click.
        self._soon = Deferred(self, self._use)
        viewer.mouse_drag_callbacks.append(self._on_drag)

    @property
    def name(self) -> str | None:
        return self.armed.name if self.armed else None

    def toggle(self, tool: Tool) -> None:
        self.arm(None if self.name == tool.name else tool)

    def arm(self, tool: Tool | None) -> None:
        if tool is None and self.armed is None:
            return
        if tool and (layer := self._viewer.layers.selection.active) is not None:
            layer.mode = "pan_zoom"
        self.armed = tool
        self._remove_trace()
        if tool and tool.draws and (canvas := compat.canvas_widget(self._viewer)) is not None:
            self._trace = _Trace(canvas, self._brush_pixels)
        self.changed.emit()

    def give_way(self) -> None:
        """Put the tool away if a layer has taken the mouse."""
        if (layer := self._viewer.layers.selection.active) is not None and layer.mode != "pan_zoom":
            self.arm(None)

    def close(self) -> None:
        self._viewer.mouse_drag_callbacks.remove(self._on_drag)
        self._remove_trace()

    def _remove_trace(self) -> None:
        if self._trace is not None and compat.is_open(self._viewer):
            self._trace.hide()
            self._trace.deleteLater()
        self._trace = None

    def _brush_pixels(self) -> float:
        tool, placement = self.armed, self._chooser.placement
        return tool.brush() * placement.pixels_per_voxel(self._viewer) if tool and tool.brush and placement else 0

    def _on_drag(self, viewer: Viewer, event: MouseEvent) -> Iterator[None]:
        self.give_way()
        if (tool := self.armed) is None or (first := self._aim(event)) is None:
            return
        is_left, camera, is_3d = event.button == viewport.LEFT_BUTTON, compat.camera(viewer), first.axis is None
        # In 3D view, a brush that starts beside the specimen turns it.
        draws = tool.draws and is_left and not (is_3d and tool.brush and first.hit() is None)
        pans = tool.draws and not is_left and not is_3d
        pressed, path, has_moved = np.array(event.pos), [first], False
        before, pan = (camera.mouse_pan, camera.mouse_zoom), viewport.panning(viewer, event)
        if draws or pans:
            camera.mouse_pan = camera.mouse_zoom = False
        try:
            while True:
                if pans:
                    next(pan, None)
                if draws and self._trace:
                    self._trace.add(*event.pos)
                yield
                has_moved |= bool(np.linalg.norm(event.pos - pressed) >= viewport.CLICK_PIXELS)
                is_over = event.type != "mouse_move"
                if draws and (has_moved or not is_over):  # a busy napari drops the move before the release
                    path += filter(None, [self._aim(event)])
                if is_over:
                    break
        finally:
            camera.mouse_pan, camera.mouse_zoom = before
            if self._trace:
                self._trace.clear()
        if draws or (is_left and not tool.draws and not has_moved):
            self._due.append(partial(tool.use, path))
        elif tool.take_back and not is_left and not has_moved:
            self._due.append(partial(tool.take_back, first))
        self._soon.start()

    def _use(self) -> None:
        due, self._due = self._due, []
        for use in due:
            use()

    def _aim(self, event: MouseEvent) -> Aim | None:
        """Return None if a time point or a channel is rolled onto the screen."""
        viewer, placement = self._viewer, self._chooser.placement
        if placement is None or min(placement.displayed(viewer.dims)) < placement.ndim - 3:
            return None
        position = np.array(event.position, float)
        point = _in_voxels(placement.drawn_at(viewer, position))
        if (axis := viewport.sliced_axis(viewer, placement)) is not None:
            point[axis] = np.round(point[axis])
            return Aim(point, np.eye(3)[axis], axis, lambda: point)
        if viewer.dims.ndisplay == 2 or placement.ndim == 2:
            return None
        view = np.array(event.view_direction, float)
        step = _in_voxels(placement.drawn_at(viewer, position + view)) - point
        return Aim(point, step / np.linalg.norm(step), None, partial(_hit, viewer, placement, position, view))


def _in_voxels(point: Doubles) -> Doubles:
    return np.array((0, *point)[-3:], float)


def _hit(viewer: Viewer, scan: Placement, position: Doubles, direction: Doubles) -> Doubles | None:
    if (found := picked(viewer, position, direction, is_exact=True)) is None:
        return None
    layer, place = found
    position = position.copy()
    position[-layer.ndim :] = Placement.of(layer).position_of(viewer, place)
    return _in_voxels(scan.drawn_at(viewer, position))


class _Trace(QWidget):
    """A clear sheet over the canvas, which shows the brush under the pointer and the path of a drag."""

    def __init__(self, canvas: QWidget, brush_pixels: Callable[[], float]) -> None:
        super().__init__(canvas)
        self._brush_pixels, self._path = brush_pixels, QPolygonF()
        self._pointer: QPointF | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(canvas.size())
        canvas.installEventFilter(self)
        self.show()

    def add(self, x: float, y: float) -> None:
        self._path.append(QPointF(x, y))
        self.update()

    def clear(self) -> None:
        self._path.clear()
        self.update()

    def eventFilter(self, canvas: QWidget, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(canvas.size())
        elif event.type() in (QEvent.Type.MouseMove, QEvent.Type.Leave):
            self._pointer = QPointF(event.pos()) if isinstance(event, QMouseEvent) else None
            self.update()
        return False

    def paintEvent(self, event: QEvent) -> None:
        painter, width = QPainter(self), self._brush_pixels()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        pen = QPen(QColor(255, 255, 255, 110 if width else 255), width or 2)
        pen.setCapStyle(Qt.PenCapStyle.RoundCap)
        pen.setJoinStyle(Qt.PenJoinStyle.RoundJoin)
        painter.setPen(pen)
        (painter.drawPolyline if width else painter.drawPolygon)(self._path)
        if width and self._pointer is not None:
            painter.setPen(QColor(255, 255, 255))
            painter.drawEllipse(self._pointer, width / 2, width / 2)
        painter.end()
