"""The dock widget."""

from napari.utils.theme import get_theme
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QScrollBar,
    QStackedWidget,
    QTabBar,
    QWidget,
)

from napari_faith.gui import compat
from napari_faith.gui.background import Deferred
from napari_faith.gui.controller import Controller
from napari_faith.gui.layers.seed_style import COLOURS
from napari_faith.gui.napari_types import Viewer
from napari_faith.gui.views.controls import Scroller, WheelGuard, column, tip
from napari_faith.gui.views.footer import NoticeBoard, RunBar, ViewBar
from napari_faith.gui.views.header import Header
from napari_faith.gui.views.mask_page import MaskPage
from napari_faith.gui.views.parts_page import PartsPage
from napari_faith.gui.views.quitting import QuitGuard
from napari_faith.gui.views.results_page import ResultsPage
from napari_faith.gui.views.steps_page import StepsPage
from napari_faith.gui.views.view_page import ViewPage

_STYLE = """
QPushButton {{ padding: 3px 6px; }}
QPushButton:checked {{ background: {current}; }}
QPushButton#include {{ border-bottom: 2px solid {include}; padding: 5px 6px; }}
QPushButton#exclude {{ border-bottom: 2px solid {exclude}; padding: 5px 6px; }}
QPushButton#keep {{ border-bottom: 2px solid {keep}; }}
QPushButton#drop {{ border-bottom: 2px solid {drop}; }}
QTabBar {{ background: transparent; }}
QTabBar::tab {{ background: {foreground}; padding: 4px 8px; border: none; margin-right: 2px; }}
QTabBar::tab:selected {{ background: {current}; }}
QPushButton#main {{ font-weight: bold; padding: 6px; }}
QPushButton#main:enabled {{ background: {current}; }}
QPushButton#fold, QPushButton#plain {{ background: transparent; padding: 2px 4px; text-align: left; }}
QPushButton#segmented {{ border-radius: 0; padding: 3px 7px; }}
QTabBar#pages::tab {{ padding: 4px; font-weight: bold; }}
QListWidget::item {{ padding: 2px; }}
QListWidget::item:selected {{ background: {current}; color: {text}; }}
QLabel#heading {{ font-weight: bold; padding-right: 4px; }}
QProgressBar {{ text-align: center; }}
QFrame#notice, QFrame#error {{ background: {foreground}; border-left: 3px solid {current}; }}
QFrame#error {{ border-left-color: {error}; }}
QFrame#notice QLabel, QFrame#error QLabel {{ background: transparent; }}
QPushButton#answer {{ background: {primary}; }}
"""


class FaithWidget(QWidget):
    """The dock widget, whose pages lie between a head and a foot that stay as they are."""

    def __init__(self, napari_viewer: Viewer) -> None:
        compat.check_version()
        super().__init__()
        self._viewer = viewer = compat.unwrapped(napari_viewer)
        # napari names a dock by how it was opened, so it would allow two, whose previews would overlap.
        for other in list(viewer.window.dock_widgets.values()):
            if isinstance(other, FaithWidget):
                viewer.window.remove_dock_widget(other)
        self.controller = controller = Controller(viewer)
        controller.setParent(self)
        self.header, self.tabs, self._stack = Header(controller), QTabBar(), QStackedWidget()
        self.mask_page, self.steps, self.parts = MaskPage(controller), StepsPage(controller), PartsPage(controller)
        self.results, self.view = ResultsPage(controller), ViewPage(controller)
        self.view_bar, self.run_bar, self.notices = ViewBar(controller), RunBar(controller), NoticeBoard(controller)
        self.pages = self.mask_page, self.steps, self.parts, self.results, self.view
        wheel = WheelGuard(self)
        for page in self.pages:
            self.tabs.addTab(page.title)
            self._stack.addWidget(Scroller(page))
        self.tabs.setObjectName("pages")
        self.tabs.setDrawBase(False)
        tip(self.tabs, "A job goes from left to right, and needs only the first page.")
        self.tabs.currentChanged.connect(self._turn_to)
        column(self, self.header, self.tabs, self._stack, self.view_bar, self.run_bar, self.notices).setContentsMargins(
            6, 2, 4, 2
        )
        for kind in (QAbstractSpinBox, QComboBox, QAbstractSlider, QTabBar):
            for control in self.findChildren(kind):
                if not isinstance(control, QScrollBar):
                    wheel.guard(control)
        self.tabs.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # or it would take the arrow keys, which step through slices
        QuitGuard(controller, self.header.save_work)

        # One edit changes several parts, and is shown once.
        soon = Deferred(controller, self._refresh)
        controller.changed.connect(soon.start)
        controller.closing.connect(lambda: viewer.events.theme.disconnect(self._restyle))
        viewer.events.theme.connect(self._restyle)
        self.destroyed.connect(controller.close)
        if application := QApplication.instance():
            application.aboutToQuit.connect(controller.close)
        self._least_size = QSize()
        self._restyle()
        self._refresh()

    @property
    def busy(self) -> bool:
        """Whether anything is still to be computed, drawn or written."""
        return self.controller.busy

    def minimumSizeHint(self) -> QSize:
        """Ask for the width that the panels need, with room for the scroll bar: they scroll up and down only."""
        if not self.isVisible():  # napari's style, in which buttons are far narrower, does not apply yet
            return QSize(self.sizeHint().width(), 200)
        return QSize(
            max(panel.minimumSizeHint().width() for panel in (self.header, *self.pages, self.view_bar)) + 30, 300
        )

    def sizeHint(self) -> QSize:
        return QSize(400, 640)

    def event(self, event: QEvent) -> bool:
        # All that napari does to the widget of a dock that the user closes is to take it out.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.controller.withdraw()
            self.deleteLater()
        return bool(super().event(event))

    def _turn_to(self, number: int) -> None:
        """Turn to a page. A tool of the last one would go on taking clicks unseen."""
        self._stack.setCurrentIndex(number)
        self.controller.put_tools_away()
        self.controller.numbers.want(self.pages[number] is self.results)
        self._refresh()

    def _refresh(self) -> None:
        for view in (self.header, *self.pages, self.view_bar, self.run_bar):
            view.refresh()
        self.notices.refresh(self.pages[self.tabs.currentIndex()].hint)
        if (least := self.minimumSizeHint()) != self._least_size:  # else the whole window would be painted again
            self._least_size = least
            self.updateGeometry()

    def _restyle(self, _: object = None) -> None:
        colours = get_theme(self._viewer.theme).to_rgb_dict()
        self.setStyleSheet(_STYLE.format_map(colours | COLOURS))
