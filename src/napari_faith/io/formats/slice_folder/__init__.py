"""Folders of TIFF, PNG, BMP or JPEG slices."""

from napari_faith.io.formats.slice_folder.reader import read

__all__ = ["read"]
