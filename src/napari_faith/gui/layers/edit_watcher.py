"""Noticing that the voxels of a mask's layer have changed."""

from collections.abc import Callable

from napari_faith.gui.napari_types import ArrayLayer, Emitter, Viewer


class EditWatcher:
    def __init__(self, viewer: Viewer, edited: Callable[[], None]) -> None:
        self._viewer, self._edited = viewer, edited
        self._connected: list[tuple[Emitter, Callable[[object], None]]] = []
        self._is_painted = False
        self._view: object = None

    def watch(self, *layers: ArrayLayer) -> None:
        """Watch these layers for changes of their voxels, and no others."""
        for event, slot in self._connected:
            event.disconnect(slot)
        slots = {"data": self._on_data, "paint": self._on_paint, "set_data": self._on_redraw}
        self._connected = [
            (getattr(layer.events, name), slot)
            for layer in dict.fromkeys(layers)
            for name, slot in slots.items()
            if hasattr(layer.events, name)
        ]
        for event, slot in self._connected:
            event.connect(slot)

    def _on_data(self, _: object) -> None:
        self._edited()

    def _on_paint(self, _: object) -> None:
        self._is_painted, self._view = True, self._present_view
        self._edited()

    def _on_redraw(self, _: object) -> None:
        """Take a redraw of the same slice for an undo of paint, for which napari has no event."""
        view, self._view = self._view, self._present_view
        if self._is_painted and view == self._view:
            self._edited()

    @property
    def _present_view(self) -> object:
        dims = self._viewer.dims
        return tuple(dims.point), tuple(dims.order), dims.ndisplay
