"""TIFF stacks."""

from napari_faith.io.formats.tiff.reader import read

__all__ = ["read"]
