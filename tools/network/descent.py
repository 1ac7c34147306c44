"""Fitting a network of rectified layers to labelled rows, by AdamW on the logistic loss."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit

from napari_faith.typing import Floats

_BATCH, _RATE, _WARM_UP = 512, 6e-3, 200
#: Small weights make a network that is less sure of itself on what no scene has shown it.
_DECAY = 0.03


def outputs(layers: Sequence[Floats], rows: Floats) -> list[Floats]:
    """The rows, and what each layer makes of them. A layer has a row for every input, and then one of biases."""
    found = [rows]
    for layer in layers:
        sums = found[-1] @ layer[:-1] + layer[-1]
        found.append(sums if layer is layers[-1] else np.maximum(sums, 0))
    return found


def gradients(layers: Sequence[Floats], rows: Floats, truth: Floats) -> list[Floats]:
    """Of the mean loss, by each layer."""
    *given, log_odds = outputs(layers, rows)
    error, found = (expit(log_odds) - truth[:, None]) / len(rows), []
    for layer, values in zip(layers[::-1], given[::-1], strict=True):
        found.append(np.vstack([values.T @ error, error.sum(axis=0)]))
        if values is not rows:
            error = (error @ layer[:-1].T) * (values > 0)
    return found[::-1]


def fit(rows: Floats, truth: Floats, widths: Sequence[int], steps: int, rng: np.random.Generator) -> list[Floats]:
    """The rows must be in a random order, as a batch is a run of them."""
    shapes = [(count + 1, width) for count, width in pairwise([rows.shape[1], *widths, 1])]
    weights = np.concatenate([rng.normal(0, count**-0.5, count * width) for count, width in shapes], dtype=np.float32)
    ends = np.cumsum([count * width for count, width in shapes])
    layers = [part.reshape(shape) for part, shape in zip(np.split(weights, ends[:-1]), shapes, strict=True)]
    mean, square = np.zeros((2, len(weights)), np.float32)
    for step in range(steps):
        batch = slice(first := rng.integers(len(rows) - _BATCH), first + _BATCH)
        # The small number keeps a silent unit's mean from becoming subnormal, which is slow.
        slope = np.concatenate([part.ravel() for part in gradients(layers, rows[batch], truth[batch])]) + 1e-15
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope * slope - square)
        weights -= _RATE * min(step / _WARM_UP, 1 - step / steps) * (mean / (np.sqrt(square) + 1e-8) + _DECAY * weights)
    return layers
