"""A slider over the scan's histogram."""

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QKeyEvent, QMouseEvent, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QWidget

from napari_faith import picture
from napari_faith.gui.state.overview import ScanOverview
from napari_faith.inputs.labels import Colour

_EDGE = 6


class Histogram(QWidget):
    """A slider over the scan's histogram. It emits `dragged` while held, and `chosen` when let go or moved by key."""

    dragged = Signal(float)
    chosen = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self._overview: ScanOverview | None = None
        self._threshold, self._dark, self._colour = 0.0, False, picture.KEPT
        self.setFixedHeight(52)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setCursor(Qt.CursorShape.SizeHorCursor)
        self.setAccessibleName("Threshold")

    def display(self, overview: ScanOverview | None, threshold: float, dark: bool, colour: Colour) -> None:
        if (overview, threshold, dark, colour) != (self._overview, self._threshold, self._dark, self._colour):
            self._overview, self._threshold, self._dark, self._colour = overview, threshold, dark, colour
            self.update()

    def x_of(self, value: float) -> float:
        assert self._overview is not None
        share = (value - self._overview.low) / (self._overview.high - self._overview.low)
        return float(_EDGE + min(max(share, 0), 1) * (self.width() - 2 * _EDGE))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._overview and event.buttons() & Qt.MouseButton.LeftButton:
            self.dragged.emit(self._value_at(event.position().x()))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if self._overview and event.button() == Qt.MouseButton.LeftButton:
            self.chosen.emit(self._value_at(event.position().x()))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        direction = {Qt.Key.Key_Left: -1, Qt.Key.Key_Right: 1}.get(event.key())
        if self._overview and direction:
            self.chosen.emit(round(self._threshold + direction * self._overview.step, self._overview.decimals))
        else:
            super().keyPressEvent(event)

    def paintEvent(self, event: QPaintEvent) -> None:
        painter = QPainter(self)
        ink = self.palette().color(self.foregroundRole())
        faint = QColor(ink)
        faint.setAlpha(22)
        painter.fillRect(self.rect(), faint)
        if (overview := self._overview) is None:
            return
        faint.setAlpha(90)
        # Air outnumbers everything else by orders of magnitude.
        heights = np.log1p(overview.counts) / np.log1p(max(overview.counts.max(), 1)) * (self.height() - 15)
        lefts = np.linspace(_EDGE, self.width() - _EDGE, len(heights) + 1).round().tolist()
        handle = self.x_of(self._threshold)
        for left, right, height in zip(lefts, lefts[1:], heights.tolist(), strict=False):
            inside = ((left + right) / 2 >= handle) != self._dark
            bar = QRectF(left, self.height() - round(height), right - left, round(height))
            painter.fillRect(bar, QColor(*self._colour) if inside else faint)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(ink, 2))
        painter.drawLine(QPointF(handle, 6), QPointF(handle, self.height()))
        painter.setBrush(ink)
        painter.drawEllipse(QPointF(handle, 7), 4.5, 4.5)
        font = painter.font()
        font.setPixelSize(10)
        painter.setFont(font)
        ends = QRectF(_EDGE, 0, self.width() - 2 * _EDGE, 14)
        for value, side in (
            (overview.low, Qt.AlignmentFlag.AlignLeft),
            (overview.high, Qt.AlignmentFlag.AlignRight),
        ):
            if abs(self.x_of(value) - handle) > 45:
                painter.drawText(ends, side, f"{value:.{overview.decimals}f}")

    def _value_at(self, x: float) -> float:
        assert self._overview is not None
        share = min(max((x - _EDGE) / (self.width() - 2 * _EDGE), 0), 1)
        return round(self._overview.low + share * (self._overview.high - self._overview.low), self._overview.decimals)
