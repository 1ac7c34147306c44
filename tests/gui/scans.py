"""A corner of the demo scan, an array that can be watched, and what the Python API makes of them."""

import math
import threading
from functools import cache

import numpy as np
from scipy import ndimage

import napari_faith as faith
from napari_faith.demo import demo_scan
from napari_faith.model import core_of
from tests.gui.user import wait_until

DEMO = demo_scan()
THRESHOLD = DEMO.threshold
SCAN = DEMO.volume.array[42:54, 64:120, 14:94].copy()
SCAN.flags.writeable = False
#: Voxels of thin walls that the threshold misses, and of a lump that is as bright.
WALLS = [tuple(p) for p in np.argwhere(DEMO.truth[42:54, 64:120, 14:94] & (SCAN < THRESHOLD - 2000)).tolist()]
INCLUDE = [p for p in WALLS if p[0] == 6 and SCAN[p] > 15_500][::9][:3]
EXCLUDE = [(6, 38, 41)]


def trained(include=INCLUDE, exclude=(), scan=SCAN, **settings):
    if scan is SCAN and include is INCLUDE and not exclude and not settings:
        return usual_model()
    return core_of(faith.train(scan, include, exclude, **{"threshold": THRESHOLD, **settings}))


@cache
def usual_model():
    return core_of(faith.train(SCAN, INCLUDE, threshold=THRESHOLD))


def compared(model, scan=SCAN):
    """1 where the global threshold is kept, 2 where the model adds and 3 where it removes."""
    after = model.apply(scan) > 0
    before = scan <= model.threshold if model.settings.dark else scan >= model.threshold
    return np.select([before & after, after, before], [1, 2, 3], 0)


class Watched:
    """An array on a slow disk. Workers wait at the `gate` while it is closed, and every read is noted."""

    def __init__(self, array, shape=None):
        self.array, self.dtype = array, array.dtype
        self.shape = shape or array.shape
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.gate, self.waiting = threading.Event(), threading.Event()
        self.gate.set()
        self.by_workers, self.by_gui = [], []
        self.error = None

    def __getitem__(self, key):
        key = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * self.ndim)
        assert math.prod(np.arange(n)[k].size for n, k in zip(self.shape, key, strict=False)) < 2**28
        part = self.array
        for axis, n in reversed(list(enumerate(self.shape))):  # a larger shape repeats the array
            part = part.take(np.arange(n)[key[axis]], axis, mode="wrap")
        if threading.current_thread() is threading.main_thread():
            self.by_gui.append(part.size)
            return part
        if not self.gate.is_set():
            self.waiting.set()
            assert self.gate.wait(120)
        if self.error:
            raise self.error
        self.by_workers.append(part.size)
        return part


def hold_a_run(user):
    """Start a run on seeds, and return its scan once the run waits for it."""
    user.begin(scan := Watched(SCAN))
    user.seed("include", *INCLUDE)
    scan.gate.clear()
    user.press(user.widget.run_bar.segment, settle=False)
    wait_until(lambda: scan.waiting.is_set() and user.widget.run_bar.cancel.isVisible())
    return scan


def hold_training(user):
    """Click a seed, and return what its training waits for."""
    user.begin(SCAN)
    slow, trainer = Watched(SCAN), user.session.overview.trainer
    fit = trainer.fit
    trainer.fit = lambda *seeds: (slow[0], fit(*seeds))[1]
    user.seed("include")
    slow.gate.clear()
    user.click(INCLUDE[0], settle=False)
    wait_until(slow.waiting.is_set)
    return slow


@cache
def cement():
    """A cylinder in air, with pores, a faint crack that joins two of them, and grains. Returns it and its labels."""
    rng, (z, y, x) = np.random.default_rng(3), np.indices((24, 72, 72))
    inside, labels = np.hypot(y - 35.5, x - 35.5) < 32, np.zeros((24, 72, 72), np.uint8)
    pores, grains = (
        [(12, 24, 16, 4), (12, 24, 54, 5), (7, 56, 30, 3)],
        [(12, 46, 22, 6), (10, 48, 48, 7), (0, 14, 36, 5)],
    )
    for label, balls in enumerate((pores, grains), 1):
        for *centre, radius in balls:
            labels[np.linalg.norm(np.subtract(np.stack([z, y, x], -1), centre), axis=-1) <= radius] = label
    density = np.choose(labels, [1.0, 0.0, 2.0]) * inside
    crack = (y == 24) & (x > 16) & (x < 54) & (abs(z - 12) <= 6) & (labels == 0)
    density[crack], labels[crack] = 0.3, 1
    grey = 4000 + 12_000 * ndimage.gaussian_filter(density, 0.7) + rng.normal(0, 250, density.shape)
    return grey.astype(np.uint16), labels
