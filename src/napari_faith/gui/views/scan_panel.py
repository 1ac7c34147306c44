"""The choice of scan, and loading and saving the work on it."""

from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_faith.gui.controller import Controller
from napari_faith.gui.napari_types import ImageLayer
from napari_faith.gui.state.file_names import beside
from napari_faith.gui.views import dialogs
from napari_faith.gui.views.parts import button, choice, column, heading, row, show_choices


class ScanPanel(QWidget):
    material_added = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._chooser = controller, controller.chooser
        self._layers: list[ImageLayer] = []
        self.layer = choice(
            "The image layer to segment. Each layer keeps its own seeds and settings.",
            lambda index: self._chooser.choose(self._layers[index]),
        )
        self.load = button(
            "Load…", "Go on from saved work, a model or a mask, or add seeds from a CSV file.", self._load
        )
        self.save = button(
            "Save…", "Save every material, click and setting in one file, or just the seeds.", self._save
        )
        self.add_material = button(
            "+ Material", "Add a material with its own threshold and seeds. All go into one label map.", self._add
        )
        column(self, row(heading("Scan"), self.layer, self.load, self.save, self.add_material, grow=(1,)))

    def refresh(self) -> None:
        self._layers = self._chooser.candidates
        image, names = self._chooser.image, [layer.name for layer in self._layers]
        show_choices(self.layer, names, self._layers.index(image) if image in self._layers else -1)
        session = self._controller.session
        self.load.setEnabled(not session.is_reading)
        for control in (self.save, self.add_material):
            control.setEnabled(session.overview is not None)

    def _add(self) -> None:
        self._controller.materials.add()
        self.material_added.emit()

    def _load(self) -> None:
        from napari_faith.io.writing import MASK_FORMATS

        masks = " ".join(f"*{suffix}" for suffix in MASK_FORMATS if suffix)
        output = self._controller.runner.output
        kinds = f"Work, seeds and masks (*.json *.csv *.fcsv *.txt *.tsv {masks});;All files (*)"
        if path := dialogs.file_to_open(self, "Load work, seeds or a mask", output.parent if output else Path(), kinds):
            self._controller.loader.load(path)

    def _save(self) -> None:
        output, formats = self._controller.runner.output, {".json": "Work", ".csv": "Seeds"}
        if output and (path := dialogs.file_to_write(self, "Save the work as", beside(output, "-work.json"), formats)):
            self._controller.saver.save(path)
