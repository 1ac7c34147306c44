"""The main action and its progress. It lies below the steps and never scrolls away."""

from qtpy.QtGui import QGuiApplication
from qtpy.QtWidgets import QPlainTextEdit, QProgressBar, QWidget

from napari_faith.gui.controller import Controller
from napari_faith.gui.views.parts import button, column, row, show_value, tip


class RunBar(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._session = controller.session
        self._long_jobs = controller.long_jobs
        self._runner = runner = controller.runner
        self.segment = button("Segment", "Apply the result to the whole scan and save the mask.", runner.segment)
        self.segment.setObjectName("main")
        self.show_command = button(
            "Command",
            "Save the work beside the mask, and show the command that makes this run without napari.",
            lambda: runner.hide_command() if runner.command else runner.show_command(),
            checkable=True,
        )
        self.bar = QProgressBar()
        tip(self.bar, "You can go on working. The run keeps the seeds and settings with which it began.")
        self.cancel = button(
            "Cancel", "Stop. A later run goes on from the blocks already done.", self._long_jobs.cancel
        )
        self.command = QPlainTextEdit()
        self.command.setReadOnly(True)
        self.command.setFixedHeight(76)
        tip(self.command, "Run this in a terminal. If it says SCAN, put the scan's file there.")
        self.copy = button("Copy", "Copy the command.", self._copy)
        column(
            self,
            row(self.segment, self.show_command, self.bar, self.cancel, grow=(0, 2)),
            row(self.command, self.copy, grow=(0,)),
        )

    def refresh(self) -> None:
        session, runner = self._session, self._runner
        progress, roi = self._long_jobs.progress, runner.roi
        for control in (self.segment, self.show_command):
            control.setVisible(progress is None)
            control.setEnabled(session.is_trained or session.training)
        self.segment.setText("Segment the trial region" if roi else "Segment")
        for shown in (self.bar, self.cancel):
            shown.setVisible(progress is not None)
        if progress:
            self.bar.setValue(int(100 * progress.fraction))
            self.bar.setFormat(progress.describe())
        show_value(self.show_command, bool(runner.command))
        if runner.command != self.command.toPlainText():
            self.command.setPlainText(runner.command)
        for shown in (self.command, self.copy):
            shown.setVisible(bool(runner.command))

    def _copy(self) -> None:
        if clipboard := QGuiApplication.clipboard():
            clipboard.setText(self._runner.command)
