"""The methods that are compared. Each takes a scan, and gives a function from seeds to a mask."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

from benchmarks.quality_scans import Scan
from benchmarks.quality_user import Method
from napari_faith.inputs.settings import Settings
from napari_faith.training import Trainer
from napari_faith.training.paper import minimum_cross_entropy
from napari_faith.training.sampling.scan_sample import ScanSample

#: Right labels that the forest gets without a click, from outside and from inside the global mask.
FREE_LABELS = 400, 100


def filter_bank(grey: np.ndarray, widest: float = 1.6) -> np.ndarray:
    """The grey value, and its blur, gradient and Hessian at scales that double, as pixel classifiers use them."""
    grey = grey.astype(np.float32)
    return np.concatenate([grey[..., None], multiscale_basic_features(grey, sigma_min=0.8, sigma_max=widest)], -1)


def grown_forest(
    scan: Scan, bank: np.ndarray, include: np.ndarray, exclude: np.ndarray, known: np.ndarray | bool = True
) -> RandomForestClassifier:
    rng, inside = np.random.default_rng(0), scan.global_mask
    free = np.concatenate(
        [rng.choice(np.flatnonzero((inside == side) & known), n) for side, n in enumerate(FREE_LABELS)]
    )
    rows = np.vstack([bank[*include.T], bank[*exclude.T], bank.reshape(inside.size, -1)[free]])
    labels = np.r_[np.repeat([True, False], [len(include), len(exclude)]), scan.truth.flat[free]]
    return RandomForestClassifier(50, n_jobs=-1, random_state=0).fit(rows, labels)


def forest(scan: Scan) -> Method:
    bank = filter_bank(scan.grey)
    rows = bank.reshape(scan.grey.size, -1)
    return lambda *seeds: grown_forest(scan, bank, *seeds).predict(rows).reshape(scan.grey.shape)


def global_threshold(scan: Scan) -> Method:
    return lambda *_: scan.global_mask


def least_squares(scan: Scan) -> Method:
    """The paper's features and targets, with no penalty and no constraint."""
    sign = -1 if scan.dark else 1
    trainer, sample = Trainer(scan.volume), ScanSample(scan.grey)
    settings = Settings(scan.threshold, method="paper", dark=scan.dark, lam=1, mu=0.5)

    def mask(include: np.ndarray, _: np.ndarray) -> np.ndarray:
        model = trainer.fit(include, None, settings)
        space, names = model.space, list(model.weights)
        windows = sample.windows(include, space.halo)
        floor = 0 if scan.grey.dtype.kind == "u" and not scan.dark else sign * space.floor
        best = [sign * minimum_cross_entropy(sign * space.grey(window), floor=floor) for window in windows]
        beta = np.linalg.lstsq(space.features(windows, names, {}), np.subtract(best, scan.threshold))[0]
        return replace(model, weights=dict(zip(names, beta, strict=True))).apply(scan.grey)

    return mask


def trained_by(method: str) -> Callable[[Scan], Method]:
    def prepared(scan: Scan) -> Method:
        trainer, settings = Trainer(scan.volume), Settings(scan.threshold, method=method, dark=scan.dark)
        return lambda *seeds: trainer.fit(*seeds, settings).apply(scan.grey)

    return prepared


METHODS: dict[str, Callable[[Scan], Method]] = {
    "global threshold": global_threshold,
    "least squares": least_squares,
    "paper": trained_by("paper"),
    "random forest": forest,
    "guided": trained_by("guided"),
}
