"""The trained threshold: apply it, save it, load it."""

from napari_faith.model.core import ModelCore
from napari_faith.model.model import Model, core_of

__all__ = ["Model", "ModelCore", "core_of"]
