"""A module or package for each format. Its `read(path, options)` returns a Volume; `io/detect.py` picks it."""
