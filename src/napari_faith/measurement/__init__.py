"""The numbers of a mask: its volume, its share of a sample, and its parts. Exact, and found block by block."""

from napari_faith.measurement.api import measure
from napari_faith.measurement.results import Measurement

__all__ = ["Measurement", "measure"]
