"""This package applies, saves and loads the trained threshold."""

from napari_faith.model.core import ModelCore
from napari_faith.model.model import Model, core_of

__all__ = ["Model", "ModelCore", "core_of"]
