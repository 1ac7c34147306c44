"""The look of seeds on the canvas."""

from napari_faith.gui.napari_types import LayerOptions

#: The metadata entries that say which kind of seed a points layer holds, and for which image layer.
KIND_TAG, SCAN_TAG = "faith_seeds", "faith_scan"
NAMES = {"include": "Include seeds", "exclude": "Exclude seeds", "keep": "Objects to keep", "drop": "Objects to drop"}
# Shape tells the kinds apart as well as colour, and the open middle leaves the clicked voxel in sight.
SYMBOLS = {"include": "disc", "exclude": "diamond", "keep": "square", "drop": "x"}
COLOURS = {"include": "#00e6a0", "exclude": "#ff6ec7", "keep": "#ffffff", "drop": "#ff4d4d"}
PIXELS = 17
UNMET_SYMBOL = "triangle_up"
UNMET_FILL = "#ffffff70"
OPEN_FILL = "#00000000"


def seed_layer_options(kind: str) -> LayerOptions:
    return {
        "name": NAMES[kind],
        "metadata": {KIND_TAG: kind},
        "symbol": SYMBOLS[kind],
        "border_color": COLOURS[kind],
        "face_color": OPEN_FILL,
        "border_width": 0.14,
        "size": 3,
        "canvas_size_limits": (0, PIXELS),
    }
