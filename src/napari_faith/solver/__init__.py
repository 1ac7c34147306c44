"""The constrained elastic net and its tuning. Nothing here knows of images."""

from napari_faith.solver.elastic_net import solve

__all__ = ["solve"]
