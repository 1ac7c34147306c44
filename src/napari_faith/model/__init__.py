"""The trained threshold: apply it, save it, load it."""

from napari_faith.model.core import Model, load_model

__all__ = ["Model", "load_model"]
