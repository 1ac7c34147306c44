"""The choice of scan, and step 1: the global threshold."""

from typing import Any

from qtpy.QtWidgets import QComboBox, QDoubleSpinBox, QSizePolicy, QWidget
from superqt.utils import signals_blocked

from napari_faith.gui.controller import Controller
from napari_faith.gui.state.run_choices import beside
from napari_faith.gui.views import dialogs
from napari_faith.gui.views.histogram import Histogram
from napari_faith.gui.views.parts import button, checkbox, column, heading, prepare_spin, row, show_value, tip
from napari_faith.inputs.settings import HELP


class ScanPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._chooser = controller, controller.chooser
        self._layers: list[Any] = []
        self.layer = QComboBox()
        self.layer.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.layer.currentIndexChanged.connect(lambda index: self._chooser.choose(self._layers[index]))
        tip(self.layer, "The image layer to segment. Each layer keeps its own seeds and settings.")
        self.load = button("Load…", "Load a model to go on editing it, or add seeds from a CSV file.", self._load)
        self.save = button("Save…", "Save the model with its seeds and settings, or just the seeds.", self._save)
        column(self, row(heading("Scan"), self.layer, self.load, self.save, grow=(1,)))

    def refresh(self) -> None:
        self._layers = self._chooser.candidates
        names = [layer.name for layer in self._layers]
        with signals_blocked(self.layer):
            if names != [self.layer.itemText(index) for index in range(self.layer.count())]:
                self.layer.clear()
                self.layer.addItems(names)
            image = self._chooser.image
            self.layer.setCurrentIndex(self._layers.index(image) if image in self._layers else -1)
        session = self._controller.session
        self.load.setEnabled(session.overview is not None)
        self.save.setEnabled(session.overview is not None)

    def _load(self) -> None:
        output, kinds = self._controller.runner.output, "Models and seeds (*.json *.csv);;All files (*)"
        if output and (path := dialogs.file_to_open(self, "Load a model or seeds", output.parent, kinds)):
            self._controller.saver.load(path)

    def _save(self) -> None:
        output, formats = self._controller.runner.output, {".json": "Model", ".csv": "Seeds"}
        if output and (
            path := dialogs.file_to_write(self, "Save the model as", beside(output, "-model.json"), formats)
        ):
            self._controller.saver.save(path)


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
