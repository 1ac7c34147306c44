"""A scan in memory: its voxels, its place in space, and boxes of it."""

from napari_faith.volume.volume import Geometry, Volume, as_volume

__all__ = ["Geometry", "Volume", "as_volume"]
