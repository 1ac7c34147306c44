"""The file formats, a module or package each. Its `read(path, options)` returns a Volume; `io/detect.py` picks it."""
