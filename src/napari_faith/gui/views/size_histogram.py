"""How many parts there are of each size."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QRectF, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from napari_faith.inputs.labels import Colour

_TEXT = 13
_LEAST_BARS = 6


class SizeHistogram(QWidget):
    """A bar for each doubling of the parts' volume. `picked` has the class that was clicked, or None for all."""

    picked = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.chosen: int | None = None
        self._counts, self._colour = np.zeros(_LEAST_BARS, np.int64), (0, 0, 0)
        self._size_text: Callable[[int], str] = str
        self.setFixedHeight(72)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setAccessibleName("Sizes of the parts")

    def display(self, counts: NDArray[np.int64], colour: Colour, size_text: Callable[[int], str]) -> None:
        """Show the number of parts in each size class. `size_text` describes a part of so many voxels."""
        self._counts = counts[: max(len(np.trim_zeros(counts, "b")), _LEAST_BARS)]
        self._colour, self._size_text, self.chosen = colour, size_text, None
        self.update()

    def x_of(self, size_class: float) -> float:
        return float(size_class * self.width() / len(self._counts))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        clicked = min(max(int(event.position().x() / self.x_of(1)), 0), len(self._counts) - 1)
        self.chosen = clicked if clicked != self.chosen and self._counts[clicked] else None
        self.update()
        self.picked.emit(self.chosen)

    def paintEvent(self, event: QPaintEvent) -> None:
        painter, ink = QPainter(self), self.palette().color(self.foregroundRole())
        floor, faint = self.height() - _TEXT, QColor(ink)
        faint.setAlpha(22)
        painter.fillRect(QRectF(0, 0, self.width(), floor), faint)
        font = painter.font()
        font.setPixelSize(10)
        painter.setFont(font)
        painter.setPen(ink)
        # Specks outnumber all else by orders of magnitude.
        heights = np.log1p(self._counts) / np.log1p(max(self._counts.max(), 1)) * (floor - _TEXT)
        for size_class, (count, height) in enumerate(zip(self._counts.tolist(), heights.tolist(), strict=True)):
            bar = QRectF(self.x_of(size_class) + 1, floor - height, self.x_of(1) - 2, height)
            painter.fillRect(bar, QColor(*self._colour, 255 if self.chosen in (None, size_class) else 80))
            text = f"{count}" if count < 1000 else f"{count / 1e3:.0f}k" if count < 1e6 else f"{count / 1e6:.0f}M"
            if count and painter.fontMetrics().horizontalAdvance(text) <= self.x_of(1) + 1:
                painter.drawText(bar.adjusted(-4, -_TEXT, 4, -height), Qt.AlignmentFlag.AlignCenter, text)
        axis, bars = QRectF(0, floor, self.width(), _TEXT), len(self._counts)
        for voxels, side in (
            (1, Qt.AlignmentFlag.AlignLeft),
            (round(2 ** (bars / 2)), Qt.AlignmentFlag.AlignHCenter),
            (2**bars, Qt.AlignmentFlag.AlignRight),
        ):
            painter.drawText(axis, side, self._size_text(voxels))
