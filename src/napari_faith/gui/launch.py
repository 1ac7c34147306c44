"""Start napari with the widget ready."""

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
            'Install it with: pip install "napari[pyqt6]"'
        ) from error
    import napari

    viewer = napari.Viewer(title="FAITH demo")
    viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)
    viewer.open_sample(PLUGIN, "demo")
    napari.run()
