"""Step 2: the seeds."""

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_faith.gui.actions.shortcuts import key_name
from napari_faith.gui.controller import Controller
from napari_faith.gui.state.seed_history import counted
from napari_faith.gui.views.parts import button, column, heading, label, row, say, show_value
from napari_faith.inputs.points import KINDS

_HELP = {
    "include": "Then click on what the mask misses, such as a hole in a thin wall.",
    "exclude": "Then click on what the mask holds but should not.",
}
_GLYPHS = {"include": "○", "exclude": "◇"}


class SeedsPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._session, self._seed_layers = session, seed_layers = controller.session, controller.seed_layers
        navigator = controller.navigator
        self.include, self.exclude = (
            button("", f"{_HELP[kind]} Key: {key_name(kind)}", partial(seed_layers.arm, kind), checkable=True)
            for kind in KINDS
        )
        self.include.setObjectName("include")
        self.exclude.setObjectName("exclude")
        self.undo = button("Undo", f"Undo the last change to the seeds. Key: {key_name('undo')}", session.undo)
        self.redo = button("Redo", f"Redo it. Key: {key_name('redo')}", session.redo)
        self.previous = button(
            "◀", f"Go to the previous seed. Key: {key_name('previous')}", partial(navigator.step, -1)
        )
        self.next = button("▶", f"Go to the next seed. Key: {key_name('next')}", partial(navigator.step, 1))
        self.suggest = button(
            "Suggest",
            f"Go to the place where another click would help most. Key: {key_name('suggest')}",
            navigator.suggest,
        )
        self.unmet = label(wrap=True)
        self.show_unmet = button(
            "Show",
            "Go to the next seed that the model cannot satisfy. It may be misplaced, or look just like a "
            "seed of the other kind. Remove it, or add more seeds like it.",
            partial(navigator.step, 1, unmet_only=True),
        )
        column(
            self,
            row(heading("2  Seeds"), None, self.undo, self.redo, self.previous, self.next),
            row(self.include, self.exclude, self.suggest, grow=(0, 1)),
            row(self.unmet, self.show_unmet, grow=(0,)),
        )

    def refresh(self) -> None:
        session = self._session
        self.setEnabled(session.scan is not None)
        for kind, control in zip(KINDS, (self.include, self.exclude), strict=True):
            control.setText(f"{_GLYPHS[kind]} {kind.title()} ({len(session.own_seeds.of(kind))})")
            show_value(control, self._seed_layers.armed == kind)
        self.undo.setEnabled(bool(session.work.history.past))
        self.redo.setEnabled(bool(session.work.history.future))
        for control in (self.previous, self.next):
            control.setEnabled(bool(session.seeds))
        self.suggest.setEnabled(session.overview is not None)
        unmet = len(session.unmet)
        say(self.unmet, f"▲ {counted(unmet, 'seed')} cannot be satisfied." if unmet else "")
        self.show_unmet.setVisible(bool(unmet))
