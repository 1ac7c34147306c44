"""The questions that a dropped file can raise: which of its volumes, or how its raw data is laid out.

Each answer is a set of options for `open_volume`, or None if the user cancels.
"""

from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFormLayout,
    QLabel,
    QLineEdit,
    QSpinBox,
    QWidget,
)

from napari_faith.errors import FaithError
from napari_faith.inputs.limits import MAX_AXIS_LENGTH
from napari_faith.io import open_volume
from napari_faith.io.formats.raw import DTYPES
from napari_faith.io.options import ChoiceNeeded
from napari_faith.typing import Json
from napari_faith.volume.units import UNITS


def ask_choice(path: Path, need: ChoiceNeeded) -> Json | None:
    choices = QComboBox()
    choices.addItems([f"{key}: {text}" if text else str(key) for key, text in need.choices.items()])
    dialog, _ = _form(f"{path.name} holds several volumes.", {need.option.capitalize(): choices})
    try:
        return {need.option: list(need.choices)[choices.currentIndex()]} if dialog.exec() else None
    finally:
        dialog.deleteLater()


def ask_layout(path: Path) -> Json | None:
    sides = {name: QSpinBox() for name in ("Slices (z)", "Rows (y)", "Columns (x)")}
    for side in sides.values():
        side.setRange(1, MAX_AXIS_LENGTH)
    offset, spacing = QSpinBox(), QLineEdit()
    offset.setRange(0, 2**31 - 1)
    spacing.setPlaceholderText("one number, or z y x")
    dtype, order, unit = QComboBox(), QComboBox(), QComboBox()
    for box, items, usual in ((dtype, DTYPES, "uint16"), (order, ("little", "big"), "little"), (unit, UNITS, "mm")):
        box.addItems(list(items))
        box.setCurrentText(usual)
    rows = {"Type": dtype, "Byte order": order, "Header bytes": offset, "Voxel size": spacing, "Unit": unit}
    dialog, label = _form(f"{path.name} has {path.stat().st_size:,} bytes and no header.", sides | rows)
    try:
        while dialog.exec():
            options: Json = {
                "shape": tuple(side.value() for side in sides.values()),
                "dtype": dtype.currentText(),
                "byte_order": order.currentText(),
                "offset": offset.value(),
            }
            if steps := [word.strip(",;").replace(",", ".") for word in spacing.text().split()]:
                options |= {"spacing": steps, "unit": unit.currentText()}
            try:
                return open_volume(path, **options).options
            except FaithError as error:
                label.setText(str(error))
        return None
    finally:
        dialog.deleteLater()


def _form(text: str, rows: dict[str, QWidget]) -> tuple[QDialog, QLabel]:
    """Make a dialog, and return it with the label at its top."""
    dialog = QDialog(QApplication.activeWindow())
    dialog.setWindowTitle("Open scan")
    dialog.setMinimumWidth(420)
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel)
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    layout = QFormLayout(dialog)
    layout.addRow(label)
    for name, widget in rows.items():
        layout.addRow(name, widget)
    layout.addRow(buttons)
    return dialog, label
