"""A bar for each feature that matters: how far it moves the threshold at the seeds."""

from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from napari_faith import picture
from napari_faith.gui.views.parts import tip

_ROWS, _ROW_HEIGHT = 4, 14
_HELP = "What the model looks for, and by how many grey values each feature moves the threshold at your seeds."


class EffectBars(QWidget):
    def __init__(self) -> None:
        super().__init__()
        #: Plain words and effect, the strongest first.
        self.bars: list[tuple[str, float]] = []
        self._dark = False
        self.setFixedHeight(_ROWS * _ROW_HEIGHT)
        tip(self, _HELP)

    def display(self, effects: list[tuple[str, float]], dark: bool) -> None:
        bars = sorted(effects, key=lambda bar: -abs(bar[1]))
        if (bars, dark) != (self.bars, self._dark):
            self.bars, self._dark = bars, dark
            tip(self, "\n".join([_HELP, *(f"{words}: {_signed(effect)}" for words, effect in bars)]))
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        painter = QPainter(self)
        font = painter.font()
        font.setPixelSize(11)
        painter.setFont(font)
        ink = self.palette().color(self.foregroundRole())
        if not self.bars:
            ink.setAlpha(150)
            painter.setPen(ink)
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "What your seeds teach will show here.")
            return
        names, values = self.width() * 0.54, 74
        room = self.width() - names - values - 8
        longest = abs(self.bars[0][1]) or 1
        painter.setPen(ink)
        for number, (words, effect) in enumerate(self.bars[:_ROWS]):
            top = number * _ROW_HEIGHT
            adds = (effect < 0) != self._dark
            shown = painter.fontMetrics().elidedText(words, Qt.TextElideMode.ElideRight, int(names))
            painter.drawText(QRectF(0, top, names, _ROW_HEIGHT), Qt.AlignmentFlag.AlignRight, shown)
            bar = QRectF(names + 4, top + 3, max(room * abs(effect) / longest, 1), _ROW_HEIGHT - 5)
            painter.fillRect(bar, QColor(*(picture.ADDED if adds else picture.REMOVED)).darker(112))
            verdict = QRectF(bar.right() + 4, top, values, _ROW_HEIGHT)
            painter.drawText(verdict, Qt.AlignmentFlag.AlignLeft, "adds" if adds else "holds back")


def _signed(effect: float) -> str:
    return f"{effect:+,.0f}" if abs(effect) >= 100 else f"{effect:+.3g}"
