"""Voxels of generated scenes, as the network sees them in a real scan: with the noise and the blur that we measure."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_faith.compiler import LANES, Array, Value, kernel, span
from napari_faith.features.tiles import Workspace
from napari_faith.model import network
from napari_faith.model.drawing import Drawing
from napari_faith.training.inspection.imaging import inspect
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Floats
from napari_faith.volume.regions import whole
from tools.network.scenes import scene

#: So many voxels below the threshold are taken from beside the truth, and from elsewhere. Few of the latter, since it
#: is the clicks that decide whether a structure is wanted. The network says which voxels are that structure.
#: A few from the rim of the global mask tell where the surface lies between the two.
_NEAR, _FAR, _RIM = 1300, 300, 60
_MOST_INPUTS = 64


def examples(seed: int) -> Floats:
    """A row for each voxel: the network's inputs, and then the truth."""
    grey, truth, spacing = scene(seed)
    rng, scan = np.random.default_rng(seed), inspect(ScanSample(grey), spacing, None, 1.0, dark=False)
    below, near = grey < 1, ndimage.maximum_filter(truth, 3)
    rim = ~below & ndimage.maximum_filter(below, 3)
    groups = (np.argwhere(below & near), _NEAR), (np.argwhere(below & ~near), _FAR), (np.argwhere(rim), _RIM)
    points = np.concatenate([rng.permutation(group)[: min(count, len(group) // 3)] for group, count in groups])
    tile = scan.space.staged(grey, whole(grey.shape), network.WINDOW.halo, Workspace())
    return np.column_stack([inputs_of(network.Windows(tile, tile.places(points)), scan.drawing), truth[*points.T]])


def inputs_of(windows: network.Windows, drawing: Drawing) -> Floats:
    out = np.empty((_MOST_INPUTS, len(windows.padded_levels)), np.float32)
    count = _inputs(windows.padded_levels, windows.rows, network.of_scan(drawing.blur, drawing.peak), out)
    return out[:count, : len(windows.levels)].T


@kernel
def _inputs(levels: Array, rows: Array, scan: Sequence[Value], out: Array) -> int:
    """Says how many there are."""
    for start in span(0, levels.shape[0], LANES):
        values = network.inputs(levels.load(start), rows.moved(start), scan)
        for number, value in enumerate(values):
            out.store((number, start), value)
    return len(values)
