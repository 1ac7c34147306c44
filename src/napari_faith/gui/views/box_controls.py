"""The controls for one set of boxes."""

from qtpy.QtWidgets import QWidget

from napari_faith.gui.layers.box_layer import BoxLayer
from napari_faith.gui.views.parts import button, column, label, row, say, show_value, spin
from napari_faith.inputs.limits import MAX_AXIS_LENGTH


class BoxControls(QWidget):
    def __init__(self, boxes: BoxLayer, help_: str) -> None:
        super().__init__()
        self._boxes = boxes
        self.draw = button("Draw box", f"{help_} Press, then drag a rectangle on the slice.", boxes.draw)
        self.depth = spin(
            "How many slices deep a box is, around the slice on which you drew it.",
            boxes.set_depth,
            most=MAX_AXIS_LENGTH,
            zero="all slices",
            suffix=" slices",
        )
        self.depth.setSingleStep(10)
        self.clear = button("Clear", "Remove the boxes.", boxes.clear)
        self.extent = label(wrap=True)
        column(self, row(self.draw, self.depth, self.clear, grow=(1,)), self.extent)

    def refresh(self, text: str) -> None:
        self.clear.setEnabled(bool(self._boxes.boxes) or self._boxes.shapes.layer is not None)
        show_value(self.depth, self._boxes.depth)
        say(self.extent, text)
