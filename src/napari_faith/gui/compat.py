"""All that we need from napari beyond the public interface that versions 0.6.6 and later share."""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any


def unwrapped(viewer: Any) -> Any:
    """The viewer behind the proxy that plugins are given.

    The proxy wraps every layer and array it hands out, so `is` fails on them and numba rejects them.
    """
    return getattr(viewer, "__wrapped__", viewer)


def camera(viewer: Any) -> Any:
    """It moved to `viewer.scene` in napari 0.9."""
    return getattr(viewer, "scene", viewer).camera


def canvas_size(viewer: Any) -> tuple[int, int]:
    """Height and width in pixels, which are public only since napari 0.9."""
    height, width = viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size
    return height, width


def is_open(viewer: Any) -> bool:
    """False after `viewer.close()`, for which napari has no event."""
    return hasattr(viewer.window, "_qt_window")


def connect_first(event: Any, callback: Callable[[], None]) -> Callable[[], None]:
    """Hear of an event before napari acts on it. Returns what to disconnect.

    napari calls its own listeners before all others, whatever their `position`, and knows them by module.
    """

    def listener() -> None:
        callback()

    listener.__module__ = f"napari.{__name__}"
    event.connect(listener, position="first")
    return listener


def preload() -> None:
    """Import, on a worker, what newer napari would import on the GUI thread for its first points layer."""
    with suppress(ImportError):
        import_module("pandas")


def napari_is_slicing() -> bool:
    """Whether the function that calls this was itself called by napari, to fetch a slice for the canvas.

    napari does that on the GUI thread, with the same indexing as any other reader, and has no way to be told
    "not yet". Should it move that code, previews stay right but are computed while the window waits.
    """
    caller: str = sys._getframe(2).f_globals.get("__name__", "")
    return caller.startswith("napari.layers.") and caller.endswith("._slice")
