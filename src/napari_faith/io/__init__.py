"""Reading and writing of volumes, seeds and masks. A format's library is imported only when such a file is opened."""

from napari_faith.io.opening import open_volume

__all__ = ["open_volume"]
