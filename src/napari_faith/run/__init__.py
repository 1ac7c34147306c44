"""The blockwise pass from a scan to a mask on disk: resumable, on threads or a cluster, with clean-up."""

from napari_faith.run.api import clean, repeat, segment
from napari_faith.run.output.record import read_record
from napari_faith.run.report import Report

__all__ = ["Report", "clean", "read_record", "repeat", "segment"]
