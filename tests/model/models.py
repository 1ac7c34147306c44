"""Models with weights set by hand, and scans on which their decisions are close."""

import numpy as np

from napari_faith.features.space import FeatureSpace
from napari_faith.inputs.settings import Settings
from napari_faith.model import ModelCore

#: Both kinds of feature at both scales.
WEIGHTS = {"ridge": -2.0, "std": 0.3, "inner_edge": -0.7, "inner_min": 0.1, "planarity": -20.0, "bias": 4.0}


def model_of(weights=WEIGHTS, *, size=5, aspect=(1.0, 1.0, 1.0), limits=(-np.inf, np.inf), **choices):
    """`choices` are settings, and the seeds `include` and `exclude`."""
    seeds = {kind: np.array(choices.pop(kind)) for kind in ("include", "exclude") if kind in choices}
    settings = Settings(**{"threshold": 100} | choices)
    space = FeatureSpace(settings.threshold, settings.dark, size, inner_size=3, aspect=aspect, noise=6.0, floor=20.0)
    return ModelCore(settings, space, weights, limits, **seeds)


def noisy(shape, seed=0):
    """Whole numbers around the threshold, which every type can hold."""
    return np.random.default_rng(seed).normal(100, 12, shape).clip(0, 127).round()
