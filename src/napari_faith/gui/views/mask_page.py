"""The first page has what the product is for: the material, its threshold, its seeds and their preview."""

from functools import partial

from qtpy.QtWidgets import QLineEdit, QSizePolicy, QWidget

from napari_faith.gui.controller import Controller
from napari_faith.gui.layers.box_layer import in_words
from napari_faith.gui.views import dialogs
from napari_faith.gui.views.controls import (
    BoxControls,
    Fold,
    NameEdit,
    Page,
    button,
    checkbox,
    column,
    hand_back_focus,
    heading,
    label,
    menu_button,
    menu_entry,
    row,
    show_value,
    swatch,
    tip,
)
from napari_faith.gui.views.preview_panel import PreviewPanel
from napari_faith.gui.views.seeds_panel import SeedsPanel
from napari_faith.gui.views.threshold_panel import ThresholdPanel


class MaskPage(Page):
    title = "Mask"

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._session = controller.session
        self.material, self.threshold = MaterialPanel(controller), ThresholdPanel(controller)
        self.seeds, self.preview, self.output = SeedsPanel(controller), PreviewPanel(controller), OutputFold(controller)
        folds = self.preview.confine, self.preview.advanced
        self.more = Fold(
            "More",
            "Go through the seeds, adapt only in places, or choose another method.",
            self.seeds.review,
            row(*(fold.title for fold in folds), None),
            *folds,
        )
        self.output.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        titles = row(self.more.title, self.output.title, grow=(1,))
        self.lay_out(self.material, self.threshold, self.seeds, self.preview, titles, self.more, self.output)

    def refresh(self) -> None:
        self.setEnabled(self._session.is_usable)
        for panel in (self.material, self.threshold, self.seeds, self.preview, self.output):
            panel.refresh()
        settings = self._session.settings
        self.more.set_in_use(bool(settings.boxes or settings.reach or self.preview.form.in_use))
        self.hint = (
            "Include or Exclude wherever the mask is still wrong. Then press Segment, or first go on to Steps or Parts."
            if self._session.own_seeds
            else "Set the threshold so that the solid parts are right. Then Include what it misses, and press Segment."
        )


class MaterialPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._session, self._materials = controller.session, controller.materials
        self._colour: object = None
        self.name = NameEdit("The material's name, which masks, tables and figures keep.", self._materials.rename)
        self.button, menu = menu_button("", "Choose its colour, or add a further material.")
        wins = "Where two materials claim a voxel, the later one wins."
        self.colour = menu_entry(menu, "Colour…", "Choose the material's colour.", self._pick_colour)
        self.add = menu_entry(
            menu, "Add a material", "It has its own threshold and seeds. All go into one label map.", self._add
        )
        self.earlier = menu_entry(menu, "Make it an earlier label", wins, partial(self._materials.move, -1))
        self.later = menu_entry(menu, "Make it a later label", wins, partial(self._materials.move, 1))
        self.remove = menu_entry(menu, "Remove it", "Remove this material with its seeds.", self._materials.remove)
        column(self, row(heading("Material"), self.name, self.button, grow=(1,)))

    def refresh(self) -> None:
        project, material = self._session.project, self._session.material
        self.setEnabled(self._session.overview is not None)
        self.name.display(material.name, material.key)
        if material.colour != self._colour:  # even an equal icon has the window painted again
            self._colour = material.colour
            self.button.setIcon(swatch(material.colour))
        self.earlier.setEnabled(project.current > 0)
        self.later.setEnabled(project.current < len(project.materials) - 1)
        self.remove.setEnabled(len(project.materials) > 1)

    def _add(self) -> None:
        self._materials.add()
        self.refresh()
        self.name.ask()

    def _pick_colour(self) -> None:
        if colour := dialogs.colour(self, "The material's colour", self._session.material.colour):
            self._materials.recolour(colour)


class OutputFold(Fold):
    def __init__(self, controller: Controller) -> None:
        path, browse = QLineEdit(), button("…", "Choose the mask's file and format.", self._browse)
        picture = checkbox(
            "Also save a picture of the seeds' slices",
            "A PNG beside the mask, of slices through the seeds before and after.",
            lambda picture: controller.session.choose_run(picture=picture),
        )
        trial = BoxControls(controller.trial, "Segment only a box, for a quick trial.")
        super().__init__(
            "Output",
            "The file that Segment writes, and a trial on a box.",
            row(path, browse, grow=(0,)),
            picture,
            row(label("Trial"), trial, grow=(1,)),
        )
        self._session, self._runner = controller.session, controller.runner
        self.path, self.browse, self.picture, self.trial = path, browse, picture, trial
        path.editingFinished.connect(self._typed)

    def refresh(self) -> None:
        output, roi = self._runner.output, self._runner.roi
        if str(output or "") != self.path.text() and not (self.path.hasFocus() and self.path.isModified()):
            self.path.setText(str(output or ""))
        tip(self.path, f"The mask's file. Its ending sets the format.\n{output or ''}")
        show_value(self.picture, self._session.project.choices.picture)
        self.trial.refresh(f"Only {in_words(roi, self._session.scan)}" if roi else "")
        self.set_in_use(bool(roi), f"Output: {output.name}" if output else "Output")

    def _typed(self) -> None:
        if self.path.isModified():
            self.path.setModified(False)
            self._runner.name_output(self.path.text().strip().strip('"'))
        hand_back_focus(self.path)

    def _browse(self) -> None:
        from napari_faith.io.writing import MASK_FORMATS

        # The run itself asks before it replaces anything.
        output, formats = self._runner.output, {".seg.nrrd": "3D Slicer segmentation", **MASK_FORMATS}
        if output and (path := dialogs.file_to_write(self, "Save the mask as", output, formats, confirm=False)):
            self._runner.name_output(str(path))
