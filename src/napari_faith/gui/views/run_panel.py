"""Step 4: the full run, its clean-up and its surface."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtWidgets import QLineEdit, QWidget

from napari_faith.gui.controller import Controller
from napari_faith.gui.layers.box_layer import in_words
from napari_faith.gui.state.run_choices import beside
from napari_faith.gui.views import dialogs
from napari_faith.gui.views.box_controls import BoxControls
from napari_faith.gui.views.parts import (
    Fold,
    button,
    checkbox,
    column,
    hand_back_focus,
    heading,
    label,
    row,
    say,
    show_value,
    spin,
    tip,
)
from napari_faith.inputs.limits import MAX_SMOOTH

_MOST_VOXELS = 2**31 - 1  # that a spin box can hold
_SURFACE_FORMATS = {".stl": "STL", ".ply": "PLY", ".obj": "OBJ"}


class RunPanel(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._session = controller.session
        self._runner = controller.runner
        self.output = QLineEdit()
        self.output.editingFinished.connect(self._typed)
        self.browse = button("…", "Choose the mask's file and format.", self._browse)
        self.picture = checkbox(
            "Picture",
            "Also save a PNG beside the mask, of slices through the seeds before and after.",
            partial(self._choose, "picture"),
        )
        self.not_previewed = label(wrap=True)
        folds = self._clean_up_fold(), self._trial_fold(), self._surface_fold()
        self.clean_up, self.trial, self.surface = folds
        column(
            self,
            row(heading("4  Run"), self.output, self.browse, grow=(1,)),
            row(*(fold.title for fold in folds), None, self.picture),
            *folds,
            self.not_previewed,
        )

    def refresh(self) -> None:
        session, runner = self._session, self._runner
        choices, progress, roi = session.work.run, runner.progress, runner.roi
        self.setEnabled(session.is_usable)
        output = str(runner.output or "")
        if output != self.output.text() and not (self.output.hasFocus() and self.output.isModified()):
            self.output.setText(output)
        tip(self.output, f"The mask's file. Its ending sets the format.\n{output}")
        for name in ("attached", "min_size", "largest", "fill_holes", "picture"):
            show_value(getattr(self, name), getattr(choices, name))
        steps = choices.clean_up
        say(self.not_previewed, f"Not shown in the preview: {', '.join(steps)}." if steps else "")
        self.clean_up.set_in_use(bool(steps))
        self.boxes.refresh(f"Only {in_words(roi)}" if roi else "")
        self.trial.set_in_use(bool(roi))
        result = self._controller.results.newest
        has_surface = result is not None and not result.scan.flat
        for control in (self.show_surface, self.export_surface):
            control.setEnabled(has_surface and progress is None)
        say(
            self.no_surface,
            runner.caveat if has_surface else "Segment a 3-D scan first.",
        )

    def _clean_up_fold(self) -> Fold:
        def choosing(name: str) -> Callable[[object], None]:
            return partial(self._choose, name)

        voxels: dict[str, Any] = {"most": _MOST_VOXELS, "zero": "off", "suffix": " voxels"}
        self.attached = checkbox(
            "Drop loose parts",
            "Keep only parts that touch what the global threshold finds.",
            choosing("attached"),
        )
        self.largest = checkbox("Largest part only", "Keep only the largest connected part.", choosing("largest"))
        self.min_size = spin("Drop connected parts of fewer voxels than this.", choosing("min_size"), **voxels)
        self.fill_holes = spin("Fill enclosed holes of up to this many voxels.", choosing("fill_holes"), **voxels)
        return Fold(
            "Clean-up",
            "Remove specks and fill holes. This needs the whole mask, so the preview does not show it.",
            row(self.attached, self.largest, None),
            row(label("Drop parts under"), self.min_size, grow=(0, 1)),
            row(label("Fill holes up to"), self.fill_holes, grow=(0, 1)),
        )

    def _trial_fold(self) -> Fold:
        self.boxes = BoxControls(self._controller.trial, "Segment only a box, for a quick trial.")
        return Fold("Trial", "Try the run on a box first.", self.boxes)

    def _surface_fold(self) -> Fold:
        runner = self._runner
        self.smooth = spin(
            "Passes of smoothing, which evens out the steps of the voxels.",
            runner.set_smooth,
            most=MAX_SMOOTH,
            zero="not smoothed",
            suffix=" × smoothed",
        )
        self.show_surface = button(
            "Show",
            "Show the mask's surface in 3D view.",
            partial(runner.with_newest_mask, runner.show_surface, "Show it anyway"),
        )
        self.export_surface = button(
            "Save…",
            "Save a watertight surface, in physical units.",
            partial(runner.with_newest_mask, self._export, "Save it anyway"),
        )
        self.no_surface = label(wrap=True)
        controls = row(self.smooth, self.show_surface, self.export_surface, grow=(0,))
        return Fold("Surface", "See the finished mask in 3D, or save it for printing.", controls, self.no_surface)

    def _choose(self, name: str, value: object) -> None:
        self._session.choose_run(**{name: value})

    def _typed(self) -> None:
        if self.output.isModified():
            self.output.setModified(False)
            self._choose("output", self.output.text().strip().strip('"'))
        hand_back_focus(self.output)

    def _browse(self) -> None:
        from napari_faith.io.writing import MASK_FORMATS

        # The run itself asks before it replaces anything.
        output = self._runner.output
        if output and (path := dialogs.file_to_write(self, "Save the mask as", output, MASK_FORMATS, confirm=False)):
            self._choose("output", str(path))

    def _export(self) -> None:
        if result := self._controller.results.newest:
            proposed = beside(result.path, ".stl")
            if path := dialogs.file_to_write(self, "Save the surface as", proposed, _SURFACE_FORMATS):
                self._runner.export_surface(path)
