"""The reader lets napari call `open_volume`, so that dropped files and folders become lazy layers."""

import os
import sys
from collections.abc import Callable, Sequence
from itertools import cycle
from pathlib import Path

from napari_faith.errors import FaithError
from napari_faith.gui.layers.volume_layers import layer_data
from napari_faith.gui.napari_types import LayerData
from napari_faith.io import open_volume
from napari_faith.io.checks import reading
from napari_faith.io.detect import UnknownFormat, detect, suffix_of
from napari_faith.io.formats.raw import LayoutNeeded
from napari_faith.io.options import ChoiceNeeded
from napari_faith.typing import Json
from napari_faith.volume import Volume

PathOrPaths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

#: So many channels open side by side. Of more, the user picks one.
_MOST_CHANNELS = 8
_CHANNEL_COLOURS = ("red", "green", "blue", "gray")


def get_reader(path: PathOrPaths) -> Callable[[PathOrPaths], list[LayerData]] | None:
    """Return `read_layers`, or None for what is better left to other readers: 2-D images and unknown files."""
    single = _single(path)
    try:
        if single is None or not single.exists():
            return None
        with reading(single):
            return None if _is_for_others(single) else read_layers
    except UnknownFormat:
        return None
    except FaithError:
        return read_layers  # which then says what is wrong


def read_layers(path: PathOrPaths) -> list[LayerData]:
    if (single := _single(path)) is None:
        raise FaithError("Several files cannot be opened as one scan. Open the folder that holds them.")
    volumes = _open(single, {})
    layers = [layer_data(volume) for volume in volumes]
    if len(layers) > 1:
        for (_, settings, kind), colour in zip(layers, cycle(_CHANNEL_COLOURS)):
            if kind == "image":
                settings.update(colormap=colour, blending="additive")
    # napari's sign for "nothing to add, and nothing went wrong".
    return layers or [(None,)]  # type: ignore[list-item]


def _single(path: PathOrPaths) -> Path | None:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return Path(paths[0]) if len(paths) == 1 else None


def _is_for_others(path: Path) -> bool:
    module, entry = detect(path)
    if module == "tiff":
        from napari_faith.io.formats.tiff.reader import holds_one_picture

        return holds_one_picture(entry)
    if module in ("npy", "omezarr"):
        volume = open_volume(entry)
        return not volume.is_mask and (volume.shape[0] == 1 or volume.shape[2] in (3, 4))
    if module == "raw":
        return suffix_of(path) not in (".raw", ".vol")
    return module == "slice_folder" and entry.is_file()


def _open(path: Path, options: Json) -> list[Volume]:
    """Open the volumes that the user wants from `path`: none if they cancel a question."""
    try:
        return [open_volume(path, **options)]
    except (ChoiceNeeded, LayoutNeeded) as need:
        if isinstance(need, ChoiceNeeded) and need.option == "channel" and len(need.choices) <= _MOST_CHANNELS:
            first, *others = need.choices
            opened = _open(path, {**options, "channel": first})
            return opened + [open_volume(path, **{**v.options, "channel": n}) for v in opened for n in others]
        if not _user_is_waiting():
            raise
        from napari_faith.gui.opening.questions import ask_choice, ask_layout

        answer = ask_choice(path, need) if isinstance(need, ChoiceNeeded) else ask_layout(path)
        return [] if answer is None else _open(path, options | answer)


def _user_is_waiting() -> bool:
    """Tell whether a drop or a menu is opening the file, in Qt's event loop. A dialog would hang a script."""
    if (core := sys.modules.get("qtpy.QtCore")) is None or core.QCoreApplication.instance() is None:
        return False
    thread = core.QThread.currentThread()
    return bool(thread == core.QCoreApplication.instance().thread() and thread.loopLevel())
