"""The entries that we add to napari's File menu: the reader, and the sample scans."""
