"""The trained threshold: apply it, save it, load it."""

from napari_faith.model.model import Model, load_model

__all__ = ["Model", "load_model"]
