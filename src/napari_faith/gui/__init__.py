"""The napari plugin. Importing this package imports neither napari nor Qt.

`widget` lays out the `views`, which only display and forward. `controller` ties a `session` (seeds, settings
and training) to the viewer's layers, the `preview` and the `runner`. All slow work goes through `lanes`.
"""
