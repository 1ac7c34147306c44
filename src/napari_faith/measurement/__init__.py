"""A mask's volume, its share of a sample and its parts are measured exactly, block by block."""

from napari_faith.measurement.api import measure
from napari_faith.measurement.results import Measurement

__all__ = ["Measurement", "measure"]
