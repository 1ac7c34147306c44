"""The napari plugin. Importing this package imports neither napari nor Qt.

`widget` lays out the `views`, which only display and forward. `controller` ties a `session` (seeds, settings and
training) to the `layers` and the `actions`. All slow work goes to a queue of `background`.
"""
