"""The features as their definitions state them: one window at a time, with no separable filter."""

import numpy as np

_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def radius(size, aspect):
    """The whole number of voxels, at least 1, that comes closest to half the window along each axis."""
    return [max(1, int(np.floor((size - 1) / 2 / length + 0.5))) for length in aspect]


def features(window, space):
    """Every built-in feature of one window, by name."""
    window = np.where(np.isnan(window), space.floor, window.astype(float)) - space.threshold
    window = -window if space.dark else window
    spans = zip(window.shape, radius(space.inner_size, space.aspect), strict=True)
    inner = window[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in spans)]
    return {
        **_at_one_scale(window, space.size / 6, space),
        **{f"inner_{name}": x for name, x in _at_one_scale(inner, space.inner_size / 6, space).items()},
        "bias": 1.0,
    }


def _at_one_scale(window, sigma, space):
    offsets = np.indices(window.shape).reshape(3, -1).T - np.array(window.shape) // 2
    places, grey = offsets * space.aspect, window.ravel()
    # No Gaussian is narrower than half a voxel.
    weights = np.exp(-((places / np.maximum(sigma, np.divide(space.aspect, 2))) ** 2).sum(axis=1) / 2)
    terms = np.column_stack([np.ones(len(grey)), places, *(places[:, i] * places[:, j] for i, j in _PAIRS)])
    fitted = np.linalg.lstsq(terms * np.sqrt(weights)[:, None], grey * np.sqrt(weights))[0]
    upper = np.zeros((3, 3))
    upper[*np.transpose(_PAIRS)] = fitted[4:]
    l0, l1, l2 = np.linalg.eigvalsh(upper + upper.T) * sigma**2
    edge = sigma * np.linalg.norm(fitted[1:4])
    sheet, tube = max(-l0 - max(abs(l1), abs(l2)), 0), max(-l1 - abs(l2), 0)
    return {
        "edge": edge,
        "sheet": sheet,
        "ridge": max(sheet - edge, 0),
        "tube": tube,
        "planarity": sheet / (abs(l0) + edge + space.noise),
        "linearity": tube / (abs(l0) + edge + space.noise),
        "curve0": l0,
        "curve1": l1,
        "curve2": l2,
        "mean": grey.mean(),
        "smooth": np.average(grey, weights=weights),
        "min": grey.min(),
        "max": grey.max(),
        "std": grey.std(),
        "flat": 4 * space.noise**2 / (4 * space.noise**2 + grey.var()),
    }


def windows(scan, space):
    """The window of every voxel, mirrored at the border, as a (voxels, z, y, x) array."""
    reach = radius(space.size, space.aspect)
    padded, shape = np.pad(scan, [(r, r) for r in reach], "reflect"), [2 * r + 1 for r in reach]
    return np.lib.stride_tricks.sliding_window_view(padded, shape).reshape(-1, *shape)


def thresholds(scan, space, weights):
    """θ_g + βᵀF(U) at every voxel."""
    rows = (features(window, space) for window in windows(scan, space))
    shifts = [sum(weight * row[name] for name, weight in weights.items()) for row in rows]
    return space.threshold + np.reshape(shifts, scan.shape)
