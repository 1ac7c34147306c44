"""The surface of a mask: closed, manifold and facing outward, built block by block."""

from napari_faith.surface.display import surface_arrays
from napari_faith.surface.export import Surface, mesh

__all__ = ["Surface", "mesh", "surface_arrays"]
