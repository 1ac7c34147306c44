"""Step 1: the global threshold."""

from qtpy.QtWidgets import QDoubleSpinBox, QWidget
from superqt.utils import signals_blocked

from napari_faith.gui.controller import Controller
from napari_faith.gui.views.histogram import Histogram
from napari_faith.gui.views.parts import button, checkbox, column, heading, prepare_spin, row, show_value, tip
from napari_faith.inputs.settings import HELP


class ThresholdPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._session = session = controller.session
        self.histogram = Histogram()
        self.histogram.dragged.connect(session.try_threshold)
        self.histogram.chosen.connect(lambda value: session.change(threshold=value))
        tip(
            self.histogram,
            "Drag until the solid parts are right. Thin parts may still have holes: seeds fill those.",
        )
        self.value = QDoubleSpinBox()
        self.value.setRange(-1e30, 1e30)
        prepare_spin(self.value, HELP["threshold"])
        self.value.valueChanged.connect(lambda value: session.change(threshold=value))
        self.automatic = button(
            "Auto",
            "Choose the threshold from the histogram. Press again for another material, such as bone.",
            session.use_automatic_threshold,
        )
        self.dark = checkbox("Dark", HELP["dark"], lambda dark: session.change(dark=dark))
        column(
            self,
            row(heading("1  Threshold"), self.value, self.automatic, self.dark, grow=(1,)),
            self.histogram,
        )

    def refresh(self) -> None:
        overview, settings = self._session.overview, self._session.settings
        self.setEnabled(overview is not None)
        self.histogram.display(overview, settings.threshold, settings.dark)
        decimals = overview.decimals if overview else 0
        # A loaded threshold may be finer than the slider's.
        decimals = next(
            (d for d in range(decimals, decimals + 3) if round(settings.threshold, d) == settings.threshold),
            decimals + 3,
        )
        if self.value.decimals() != decimals:
            with signals_blocked(self.value):
                self.value.setDecimals(decimals)
        self.value.setSingleStep(overview.step if overview else 1)
        show_value(self.value, round(settings.threshold, decimals))
        show_value(self.dark, settings.dark)
