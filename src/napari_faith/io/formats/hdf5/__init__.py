"""HDF5 and NeXus."""

from napari_faith.io.formats.hdf5.reader import read

__all__ = ["read"]
