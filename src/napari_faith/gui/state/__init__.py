"""What the widget knows, as plain data. Nothing here imports napari or Qt."""
