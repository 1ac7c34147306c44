"""Masks to mesh, and trimesh's opinion of the result."""

import numpy as np
import trimesh


def ball(radius):
    z, y, x = np.ogrid[-radius - 2 : radius + 3, -radius - 2 : radius + 3, -radius - 2 : radius + 3]
    return (z - 0.3) ** 2 + (y + 0.2) ** 2 + x**2 <= radius**2


def assert_closed(surface):
    assert surface.is_watertight
    assert surface.is_winding_consistent
    assert surface.volume > 0
    assert surface.area_faces.min() > 0


def load(path):
    """Read with vertices merged by position, and checked."""
    surface = trimesh.load_mesh(path)
    assert_closed(surface)
    return surface


def triangle_set(surface):
    return sorted(sorted(triangle) for triangle in surface.triangles.tolist())
