"""Scans to try things on: generated ones, and real ones that are fetched when they are first wanted."""

from napari_faith.demo.skull import Demo, demo_scan

__all__ = ["Demo", "demo_scan"]
