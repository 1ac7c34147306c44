"""OME-Zarr and plain Zarr."""

from napari_faith.io.formats.omezarr.reader import read

__all__ = ["read"]
