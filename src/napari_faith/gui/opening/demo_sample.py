"""The demo scan, for napari's Open Sample menu."""

from napari_faith.demo import demo_scan
from napari_faith.gui.layers.seed_style import seed_layer_options
from napari_faith.gui.layers.volume_layers import VOLUME_TAG, layer_placement
from napari_faith.gui.napari_types import LayerData


def demo_layers() -> list[LayerData]:
    """The scan and its seeds, marked so that the widget takes them up."""
    demo = demo_scan()
    placement = layer_placement(demo.volume.geometry)
    metadata = {VOLUME_TAG: demo.volume, "faith_threshold": demo.threshold}
    return [
        (demo.volume.array, {"name": "Demo scan", "metadata": metadata, **placement}, "image"),
        (demo.exclude, {**seed_layer_options("exclude"), **placement}, "points"),
        (demo.include, {**seed_layer_options("include"), **placement}, "points"),
    ]
