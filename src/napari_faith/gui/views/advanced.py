"""The settings that few users need."""

from contextlib import ExitStack
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, Select
from qtpy.QtCore import Qt

from napari_faith.gui.session import Session
from napari_faith.gui.views.parts import tip
from napari_faith.inputs.settings import HELP, METHODS, Settings


class AdvancedForm:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._offered: dict[str, str] = {}
        self._shown: Settings | None = None
        self.method = ComboBox(name="method", label="Method", choices=METHODS)
        self.features = Select(name="features", label="Features", choices=lambda _: self._choices())
        self.lam = LineEdit(name="lam", label="λ")
        self.mu = LineEdit(name="mu", label="μ")
        self.snap = CheckBox(name="snap", text="Snap seeds to thin structures")
        self.form: Container[Any] = Container(widgets=[self.method, self.features, self.lam, self.mu, self.snap])
        self.form.margins = (0, 0, 0, 0)
        for control in self.form:
            tip(control.native, HELP[control.name])
        tip(
            self.features.native,
            f"{HELP['features']} Click to select or deselect; select none for that default.",
        )
        self.features.native.setSelectionMode(self.features.native.SelectionMode.MultiSelection)
        self.features.native.setFixedHeight(96)
        self.features.native.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.method.changed.connect(lambda method: session.change(method=method))
        self.features.changed.connect(lambda names: session.change(features=tuple(names) or None))
        self.snap.changed.connect(lambda snap: session.change(snap=snap))
        for control in (self.lam, self.mu):
            control.native.setPlaceholderText("automatic")
            control.native.editingFinished.connect(partial(self._typed, control))

    @property
    def in_use(self) -> bool:
        settings, default = self._session.settings, Settings(0)
        return any(getattr(settings, control.name) != getattr(default, control.name) for control in self.form)

    def refresh(self) -> None:
        overview, settings = self._session.overview, self._session.settings
        offered = {name: name for name in settings.features or ()} | (overview.features if overview else {})
        if settings == self._shown and offered == self._offered:
            return
        self._shown = settings
        with ExitStack() as quiet:
            for control in self.form:
                quiet.enter_context(control.changed.blocked())
            if offered != self._offered:
                self._offered = offered
                self.features.reset_choices()
            self.method.value, self.snap.value = settings.method, settings.snap
            if set(self.features.value) != set(settings.features or ()):
                self.features.value = list(settings.features or ())
            for control, value in ((self.lam, settings.lam), (self.mu, settings.mu)):
                control.value = "" if value is None else repr(value)

    def _choices(self) -> list[tuple[str, str]]:
        return [(f"{words} ({name})", name) for name, words in self._offered.items()]

    def _typed(self, control: LineEdit) -> None:
        text = control.value.strip()
        value: float | str | None
        try:
            value = float(text.replace(",", ".")) if text else None
        except ValueError:
            value = text  # Settings has the words for what is wrong with it
        self._shown = None
        self._session.change(goes_on=False, **{control.name: value})
        self.refresh()
