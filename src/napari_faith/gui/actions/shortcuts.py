"""The widget's keys are bound on the viewer, so a layer's own use of a key, as for painting, comes first."""

import sys
from collections.abc import Callable

from napari_faith.gui.napari_types import KeyOwner, Viewer

#: On a Mac, napari takes "Control" for that very key, and calls the Command key "Meta".
_COMMAND = "Meta" if sys.platform == "darwin" else "Control"
KEYS = {
    "include": "I",
    "exclude": "E",
    "keep": "K",
    "drop": "D",
    "undo": f"{_COMMAND}-Z",
    "redo": f"{_COMMAND}-Shift-Z",
    "next": "N",
    "previous": "Shift-N",
    "suggest": "G",
    "hole": "H",
    "turn": "T",
    "before": "B",
}


def key_name(action: str) -> str:
    return KEYS[action].replace("Control", "Ctrl").replace("Meta", "Cmd").replace("-", "+")


class Shortcuts:
    def __init__(self, viewer: Viewer, **actions: Callable[[], None]) -> None:
        self._viewer, self._actions = viewer, actions
        before = dict(viewer.keymap)
        self.bind(viewer)
        self._bound = {
            key: (ours, before.get(key)) for key, ours in viewer.keymap.items() if ours is not before.get(key)
        }

    def bind(self, owner: KeyOwner) -> None:
        """Bind the keys on the viewer, or on a layer of ours whose own use of them nobody wants."""
        for name, action in self._actions.items():
            owner.bind_key(KEYS[name], lambda _, action=action: action(), overwrite=True)

    def close(self) -> None:
        """Give the keys back to whoever had them."""
        for key, (ours, earlier) in self._bound.items():
            if self._viewer.keymap.get(key) is ours:
                self._viewer.bind_key(key, earlier, overwrite=True)
        self._bound.clear()
