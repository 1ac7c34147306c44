"""This package solves and tunes the constrained elastic net. Nothing here knows of images."""

from napari_faith.solver.elastic_net import solve

__all__ = ["solve"]
