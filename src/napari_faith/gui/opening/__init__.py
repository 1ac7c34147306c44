"""What napari's File menu gets from us: the reader, and the demo scan."""
