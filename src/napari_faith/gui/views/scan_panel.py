"""The choice of scan, and loading and saving the work on it."""

from qtpy.QtWidgets import QComboBox, QSizePolicy, QWidget
from superqt.utils import signals_blocked

from napari_faith.gui.controller import Controller
from napari_faith.gui.napari_types import ImageLayer
from napari_faith.gui.state.run_choices import beside
from napari_faith.gui.views import dialogs
from napari_faith.gui.views.parts import button, column, heading, row, tip


class ScanPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._chooser = controller, controller.chooser
        self._layers: list[ImageLayer] = []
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
