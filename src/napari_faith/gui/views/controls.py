"""Small building blocks that keep the panels alike."""

import html
from collections.abc import Callable

from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtGui import QAction, QColor, QIcon, QKeyEvent, QPixmap
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QCheckBox,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QListWidget,
    QMenu,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)
from superqt.utils import signals_blocked

from napari_faith.gui.background import Deferred
from napari_faith.gui.layers.box_layer import BoxLayer
from napari_faith.inputs.labels import Colour
from napari_faith.inputs.limits import MAX_AXIS_LENGTH, MAX_NAME_LENGTH


def tip(widget: QWidget | QAction, text: str) -> None:
    # Qt wraps only those tooltips that are rich text.
    widget.setToolTip("<p>" + html.escape(text).replace("\n", "<br>") + "</p>")


def label(text: str = "", *, wrap: bool = False) -> QLabel:
    """Make a label, always of plain text, as layer and file names end up in labels."""
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    if wrap:
        widget.setWordWrap(True)
        widget.setMinimumWidth(1)  # or a long path would widen the dock
    return widget


def show_text(widget: QLabel, text: str) -> None:
    """Set a label's text, and hide the label while that is empty."""
    widget.setText(text)
    widget.setVisible(bool(text))


def swatch(colour: Colour) -> QIcon:
    square = QPixmap(12, 12)
    square.fill(QColor(*colour))
    return QIcon(square)


def heading(text: str) -> QLabel:
    widget = label(text)
    widget.setObjectName("heading")
    return widget


def button(text: str, help_: str, action: Callable[[], object], *, checkable: bool = False) -> QPushButton:
    widget = QPushButton(text)
    widget.setCheckable(checkable)
    widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # or Space, held to pan, would press it again
    widget.clicked.connect(lambda *_: action())
    tip(widget, help_)
    return widget


def menu_button(text: str, help_: str) -> tuple[QPushButton, QMenu]:
    def pop_up() -> None:
        menu.popup(widget.mapToGlobal(widget.rect().bottomLeft()))

    widget = button(f"{text} ▾", help_, pop_up)
    menu = QMenu(widget)
    menu.setToolTipsVisible(True)
    return widget, menu


def menu_entry(menu: QMenu, text: str, help_: str, action: Callable[[], object]) -> QAction:
    entry = menu.addAction(text)
    entry.triggered.connect(lambda *_: action())
    tip(entry, help_)
    return entry


class NameEdit(QLineEdit):
    """A name that is taken over as it is typed, since buttons leave the focus where it is."""

    def __init__(self, help_: str, rename: Callable[..., None]) -> None:
        super().__init__()
        self._rename, self._owner = rename, object()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setMaxLength(MAX_NAME_LENGTH)
        self.textEdited.connect(lambda text: rename(text, is_final=False))
        self.editingFinished.connect(self._finish)
        tip(self, help_)

    def display(self, name: str, owner: object) -> None:
        if owner != self._owner or not (self.isModified() or self.text() == name):
            self._owner = owner
            self.setText(name)

    def ask(self) -> None:
        """Select a proposed name, so that typing replaces it."""
        self.setFocus()
        self.selectAll()

    def _finish(self) -> None:
        if self.isModified():
            self.setModified(False)
            self._rename(self.text())
        hand_back_focus(self)


class CheckList(QListWidget):
    """A list whose rows can be chosen and ticked. It is as high as a few of them."""

    def __init__(
        self, help_: str, chosen: Callable[[int], None], ticked: Callable[[int, bool], None], rows: int
    ) -> None:
        super().__init__()
        self._rows, self._listed = rows, list[tuple[str, Colour | None, bool | None]]()
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.currentRowChanged.connect(chosen)
        self.itemChanged.connect(lambda item: ticked(self.row(item), item.checkState() == Qt.CheckState.Checked))
        tip(self, help_)

    def display(self, rows: list[tuple[str, Colour | None, bool | None]], current: int) -> None:
        """Show each row's text, its colour if any, and its tick. A row whose tick is None is always on."""
        with signals_blocked(self):
            while self.count() > len(rows):
                self.takeItem(len(rows))
            self.addItems([""] * (len(rows) - self.count()))
            for number, (text, colour, is_ticked) in enumerate(rows):
                (item := self.item(number)).setText(text)
                item.setCheckState(Qt.CheckState.Unchecked if is_ticked is False else Qt.CheckState.Checked)
                if is_ticked is None:
                    item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsUserCheckable)
                if colour and rows != self._listed:
                    item.setIcon(swatch(colour))
            self._listed = rows
            self.setFixedHeight(min(len(rows), self._rows) * self.sizeHintForRow(0) + 2 * self.frameWidth() + 2)
            self.setCurrentRow(current)


def checkbox(text: str, help_: str, action: Callable[[bool], object]) -> QCheckBox:
    widget = QCheckBox(text)
    widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    widget.toggled.connect(action)
    tip(widget, help_)
    return widget


def choice(help_: str, action: Callable[[int], object]) -> QComboBox:
    widget = QComboBox()
    widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    widget.currentIndexChanged.connect(action)
    tip(widget, help_)
    return widget


def spin(help_: str, action: Callable[[int], object], *, most: int, zero: str, suffix: str = "") -> QSpinBox:
    widget = QSpinBox()
    widget.setRange(0, most)
    widget.setSpecialValueText(zero)
    widget.setSuffix(suffix)
    prepare_spin(widget, help_)
    widget.valueChanged.connect(action)
    return widget


class _SelectOnClick(QObject):
    """A filter that selects a spin box's value, or its word for 0, at a click. A second click places the cursor."""

    def __init__(self, spin: QAbstractSpinBox) -> None:
        super().__init__(spin)
        self._was_selected = False
        spin.findChild(QLineEdit).installEventFilter(self)

    def eventFilter(self, field: QLineEdit, event: QEvent) -> bool:
        if event.type() == QEvent.Type.MouseButtonPress:
            self._was_selected = field.hasSelectedText()
        elif event.type() == QEvent.Type.MouseButtonRelease and not (self._was_selected or field.hasSelectedText()):
            self.parent().selectAll()
        return False


def prepare_spin(widget: QAbstractSpinBox, help_: str) -> None:
    widget.setKeyboardTracking(False)
    _SelectOnClick(widget)
    widget.setAlignment(Qt.AlignmentFlag.AlignCenter)
    widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    # Left in the box, the focus would swallow the letters that are shortcuts.
    widget.editingFinished.connect(lambda: hand_back_focus(widget))
    tip(widget, help_)


def hand_back_focus(widget: QWidget) -> None:
    if widget.hasFocus() and (parent := widget.parentWidget()):
        parent.setFocus()


def show_value(widget: QWidget, value: object) -> None:
    """Display a value without announcing it as the user's, and without disturbing what they are typing."""
    is_button = hasattr(widget, "setChecked")
    read, write = (widget.isChecked, widget.setChecked) if is_button else (widget.value, widget.setValue)
    if read() != value:
        with signals_blocked(widget):
            write(value)


def show_choices(widget: QComboBox, texts: list[str], index: int) -> None:
    with signals_blocked(widget):
        if texts != [widget.itemText(number) for number in range(widget.count())]:
            widget.clear()
            widget.addItems(texts)
        widget.setCurrentIndex(index)


def row(*widgets: QWidget | None, grow: tuple[int, ...] = ()) -> QHBoxLayout:
    """Lay out widgets in a row. None is empty space. Those at the positions in `grow` share what room is left."""
    layout = QHBoxLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for position, widget in enumerate(widgets):
        if widget is None:
            layout.addStretch(1)
        else:
            layout.addWidget(widget, int(position in grow))
    return layout


def column(owner: QWidget, *items: QWidget | QHBoxLayout) -> QVBoxLayout:
    layout = QVBoxLayout(owner)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(2)
    for item in items:
        layout.addWidget(item) if isinstance(item, QWidget) else layout.addLayout(item)
    return layout


class Fold(QWidget):
    """A collapsible group of controls, whose title the owner places. superqt's collapsible cuts off wrapped text."""

    opened = Signal(object)

    def __init__(self, title: str, help_: str, *items: QWidget | QHBoxLayout) -> None:
        super().__init__()
        self._name = title
        self.title = button(title, help_, self._toggle, checkable=True)
        self.title.setObjectName("fold")
        column(self, *items).setContentsMargins(10, 0, 0, 4)
        self._in_use = False
        self._update()

    def set_in_use(self, in_use: bool, name: str = "") -> None:
        """Mark the title while the controls are in use, so that nothing folded away acts unnoticed."""
        self._in_use, self._name = in_use, name.replace("&", "&&") or self._name
        self._update()

    def set_open(self, is_open: bool) -> None:
        self.title.setChecked(is_open)
        self._update()

    def _toggle(self) -> None:
        self._update()
        if self.title.isChecked():
            self.opened.emit(self)

    def _update(self) -> None:
        is_open = self.title.isChecked()
        self.title.setText(f"{'▾' if is_open else '▸'} {self._name}{' •' if self._in_use else ''}")
        if self.parentWidget() or not is_open:
            self.setVisible(is_open)


class Page(QWidget):
    """A page of the dock. Its `hint` says what to do there."""

    title = hint = ""

    def lay_out(self, *items: QWidget | QHBoxLayout) -> None:
        layout = column(self, *items)
        layout.setSpacing(6)
        layout.setContentsMargins(0, 4, 2, 0)
        layout.addStretch()

    def refresh(self) -> None:
        raise NotImplementedError


class Scroller(QScrollArea):
    """An area that scrolls only up and down. It leaves the arrow keys to napari, which steps through slices by them."""

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._wanted: QWidget = content
        # A part has its place only once the layouts have settled.
        self._soon = Deferred(self, self._scroll)
        for fold in content.findChildren(Fold):
            fold.opened.connect(self.reveal)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        event.ignore()

    def reveal(self, part: QWidget) -> None:
        self._wanted = part
        self._soon.start(40)

    def _scroll(self) -> None:
        if self._wanted in self.findChildren(QWidget):  # a notice may be gone by now
            self.ensureWidgetVisible(self._wanted, 0, 4)


class WheelGuard(QObject):
    """A filter that keeps the scrolling of the dock from changing whichever value passes under the pointer."""

    def guard(self, widget: QWidget) -> None:
        widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        widget.installEventFilter(self)

    def eventFilter(self, watched: QWidget, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


class BoxControls(QWidget):
    def __init__(self, boxes: BoxLayer, help_: str) -> None:
        super().__init__()
        self._boxes = boxes
        self.draw = button("Draw box", f"{help_} Press, then drag a rectangle on the slice.", boxes.draw)
        self.depth = spin(
            "How many slices deep a box is, around the slice on which you drew it.",
            boxes.set_depth,
            most=MAX_AXIS_LENGTH,
            zero="all slices",
            suffix=" slices",
        )
        self.depth.setSingleStep(10)
        self.clear = button("Clear", "Remove the boxes.", boxes.clear)
        self.extent = label(wrap=True)
        column(self, row(self.draw, self.depth, self.clear, grow=(1,)), self.extent)

    def refresh(self, text: str) -> None:
        self.clear.setEnabled(bool(self._boxes.boxes) or self._boxes.shapes.layer is not None)
        show_value(self.depth, self._boxes.depth)
        show_text(self.extent, text)
