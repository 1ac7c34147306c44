"""Start napari with the widget ready."""

from typing import Any

from napari_faith.errors import FaithError

PLUGIN = "napari-faith"
WIDGET = "Adaptive threshold"


def open_demo() -> None:
    """Show the demo scan, its seeds and the widget, until the user closes the window."""
    try:
        import qtpy.QtWidgets  # noqa: F401
    except ImportError as error:
        raise FaithError(
            f"napari needs Qt to open a window, and it could not be loaded ({error}). "
            'Install it with: pip install "napari-faith[all]"'
        ) from error
    import napari

    show_demo(napari.Viewer(title="FAITH demo"))
    napari.run()


def show_demo(viewer: Any) -> Any:
    """Load the demo into `viewer`, on the slice with the most include seeds, and return the widget."""
    import numpy as np

    scan, _, include = viewer.open_sample(PLUGIN, "demo")
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)
    busiest = np.bincount(include.data[:, 0].astype(int)).argmax()
    viewer.dims.set_point(0, scan.data_to_world((busiest, 0, 0))[0])
    return widget
