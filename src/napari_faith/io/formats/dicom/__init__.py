"""DICOM series and multi-frame files."""

from napari_faith.io.formats.dicom.reader import read

__all__ = ["read"]
