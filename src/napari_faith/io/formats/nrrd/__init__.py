"""NRRD: .nrrd, and .nhdr beside its data."""

from napari_faith.io.formats.nrrd.reader import read

__all__ = ["read"]
