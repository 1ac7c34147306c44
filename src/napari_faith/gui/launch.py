"""The demo starts napari with the widget ready."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from napari_faith.errors import FaithError

PLUGIN = "napari-faith"
WIDGET = "Adaptive threshold"


def open_demo(sample: str = "demo") -> None:
    """Show a sample and the widget, until the user closes the window."""
    try:
        if find_spec("napari") is None:  # it can be imported only once it has a home to write to
            raise ImportError("napari is not installed")
        from qtpy.QtGui import QOpenGLContext
        from qtpy.QtWidgets import QApplication
    except ImportError as error:
        raise FaithError(
            f"A window needs napari and Qt, and they could not be loaded ({error}). "
            'Install them with: pip install "napari[pyqt6]"'
        ) from error
    with _writable_home():
        import napari.qt

        napari.qt.get_qapp()
        if not QOpenGLContext().create():
            raise FaithError("napari needs OpenGL, and this display has none. Install the driver of the graphics card.")
        viewer = napari.Viewer(title="FAITH demo")
        viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)
        viewer.open_sample(PLUGIN, sample)
        QApplication.processEvents()  # only now do the docks take their share of the window
        viewer.reset_view()
        napari.run()


@contextmanager
def _writable_home() -> Iterator[None]:
    """Provide a temporary home if there is no writable one, as in some containers.

    napari fails to start if it can keep neither its settings nor its compiled kernels.
    """
    if sys.platform == "win32" or os.access(Path("~").expanduser(), os.W_OK):
        yield
        return
    with TemporaryDirectory(prefix="faith-home-") as folder:
        if (authority := Path("~/.Xauthority").expanduser()).exists():
            os.environ.setdefault("XAUTHORITY", str(authority))
        os.environ["HOME"] = folder
        yield
