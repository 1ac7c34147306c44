"""Compiling ahead of the first click."""

import numpy as np

from napari_faith.inputs.settings import Settings
from napari_faith.training.trainer import Trainer


def warm_up() -> None:
    """Compile what the default settings need, or load it from the cache."""
    scan = np.zeros((6, 6, 6), np.uint16)
    scan[0], scan[3] = 200, 50
    Trainer(scan).fit([(3, 3, 3)], None, Settings(100)).apply(scan)
