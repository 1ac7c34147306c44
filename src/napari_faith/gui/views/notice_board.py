"""The foot of the dock: notices with their buttons or, without any, what to do next."""

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QFrame, QWidget

from napari_faith.gui.controller import Controller
from napari_faith.gui.notices import Notice
from napari_faith.gui.views.parts import button, column, label, row, say


class NoticeBoard(QWidget):
    posted = Signal(object)

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._cards: dict[str, tuple[Notice, QFrame]] = {}
        self.hint = label(wrap=True)
        self.hint.setObjectName("hint")
        self.hint.setMinimumHeight(2 * self.fontMetrics().lineSpacing() + 6)
        self._column = column(self, self.hint)

    def refresh(self) -> None:
        notices = self._controller.notices.current
        for topic, (notice, card) in list(self._cards.items()):
            if notices.get(topic) is not notice:
                del self._cards[topic]
                if card.isAncestorOf(self.focusWidget()):
                    self.setFocus()  # or it would go on to a text box, and swallow the shortcuts
                card.hide()
                card.deleteLater()
        for topic, notice in notices.items():
            if topic not in self._cards:
                self._cards[topic] = notice, self._card(topic, notice)
        limitation = self._controller.limitation
        say(self.hint, limitation or ("" if notices else self._controller.hint))

    def _card(self, topic: str, notice: Notice) -> QFrame:
        card = QFrame()
        card.setObjectName("error" if notice.error else "notice")
        text = label(notice.text, wrap=True)
        text.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        dismiss = button("×", "Dismiss this message.", lambda: self._controller.notices.clear(topic))
        dismiss.setObjectName("fold")
        layout = column(card, row(text, dismiss, grow=(0,)))
        layout.setContentsMargins(8, 3, 3, 3)
        if notice.actions:
            answers = [button(name, notice.text, action) for name, action in notice.actions]
            for answer in answers:
                answer.setObjectName("answer")
            layout.addLayout(row(*answers, None))
        self._column.addWidget(card)
        card.show()
        self.posted.emit(card)
        return card
