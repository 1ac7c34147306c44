"""The widget's state, as plain data. Nothing here imports napari or Qt."""
