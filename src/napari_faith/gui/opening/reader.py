"""napari's way into `open_volume`: dropped files and folders become lazy layers."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.gui.layers.painting import paintable
from napari_faith.gui.napari_types import LayerData, LayerOptions
from napari_faith.io import open_volume
from napari_faith.io.checks import reading
from napari_faith.io.detect import UnknownFormat, detect, suffix_of
from napari_faith.io.formats.raw import LayoutNeeded
from napari_faith.io.metadata.geometry import UNITS
from napari_faith.io.options import ChoiceNeeded
from napari_faith.typing import Json
from napari_faith.volume import Geometry, Volume
from napari_faith.volume.arrays import chunk_shape, read

PathOrPaths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

#: So many channels open side by side. Of more, the user picks one.
_MOST_CHANNELS = 8
_CHANNEL_COLOURS = ("red", "green", "blue", "gray")
_SAMPLE_BYTES = 16 * 2**20


def get_reader(path: PathOrPaths) -> Callable[[PathOrPaths], list[LayerData]] | None:
    """`read_layers`, or None for what is better left to other readers: 2-D images and unknown files."""
    single = _single(path)
    try:
        if single is None or not single.exists():
            return None
        with reading(single):
            return None if _is_for_others(single) else read_layers
    except UnknownFormat:
        return None
    except FaithError:
        return read_layers  # which then says what is wrong


def read_layers(path: PathOrPaths) -> list[LayerData]:
    if (single := _single(path)) is None:
        raise FaithError("Several files cannot be opened as one scan. Open the folder that holds them.")
    volumes = _open(single, {})
    layers = [_layer(volume) for volume in volumes]
    if len(layers) > 1:
        for (_, settings, kind), colour in zip(layers, cycle(_CHANNEL_COLOURS)):
            if kind == "image":
                settings.update(colormap=colour, blending="additive")
    # napari's sign for "nothing to add, and nothing went wrong".
    return layers or [(None,)]  # type: ignore[list-item]


def layer_placement(geometry: Geometry) -> LayerOptions:
    """Keyword arguments that put a layer where `geometry` says.

    napari cannot slice at a slant, so for an oblique scan the world is turned to run along the scan's axes.
    Its masks, also those of a part of it, are turned alike and lie on it.
    """
    placement: LayerOptions = {
        "scale": geometry.spacing,
        "translate": tuple(np.linalg.solve(geometry.direction, geometry.origin).tolist()),
        "axis_labels": ("z", "y", "x"),
    }
    if (flipped := np.diagonal(geometry.direction) < -0.75).any():
        placement["affine"] = np.diag([*np.where(flipped, -1.0, 1.0), 1.0])
    if geometry.unit in UNITS:
        placement["units"] = (UNITS[geometry.unit][1],) * 3
    return placement


def _single(path: PathOrPaths) -> Path | None:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return Path(paths[0]) if len(paths) == 1 else None


def _is_for_others(path: Path) -> bool:
    module, entry = detect(path)
    if module == "tiff":
        from napari_faith.io.formats.tiff.reader import holds_one_picture

        return holds_one_picture(entry)
    if module in ("npy", "omezarr"):
        volume = open_volume(entry)
        return not volume.is_mask and (volume.shape[0] == 1 or volume.shape[2] in (3, 4))
    if module == "raw":
        return suffix_of(path) not in (".raw", ".vol")
    return module == "slice_folder" and entry.is_file()


def _open(path: Path, options: Json) -> list[Volume]:
    """The volumes that the user wants from `path`: none if they cancel a question."""
    try:
        return [open_volume(path, **options)]
    except (ChoiceNeeded, LayoutNeeded) as need:
        if isinstance(need, ChoiceNeeded) and need.option == "channel" and len(need.choices) <= _MOST_CHANNELS:
            first, *others = need.choices
            opened = _open(path, {**options, "channel": first})
            return opened + [open_volume(path, **{**v.options, "channel": n}) for v in opened for n in others]
        if not _user_is_waiting():
            raise
        from napari_faith.gui.opening.questions import ask_choice, ask_layout

        answer = ask_choice(path, need) if isinstance(need, ChoiceNeeded) else ask_layout(path)
        return [] if answer is None else _open(path, options | answer)


def _user_is_waiting() -> bool:
    """Only a drop or a menu opens a file from within Qt's event loop. A dialog would hang a script."""
    if (core := sys.modules.get("qtpy.QtCore")) is None or core.QCoreApplication.instance() is None:
        return False
    thread = core.QThread.currentThread()
    return bool(thread == core.QCoreApplication.instance().thread() and thread.loopLevel())


def _layer(volume: Volume) -> LayerData:
    from napari_faith.volume.dask_view import dask_view

    levels = [volume.data]
    for level in volume.levels:
        # napari refuses a level that is not smaller than the one before.
        if math.prod(level.shape) < levels[-1].size:
            levels.append(dask_view(level))
    data = levels if len(levels) > 1 else levels[0]
    settings: LayerOptions = {
        "name": _name(volume),
        "multiscale": len(levels) > 1,
        "metadata": {"faith_volume": volume},
        **layer_placement(volume.geometry),
    }
    if volume.is_mask:
        voxels = paintable(volume) if len(levels) == 1 else None
        return data if voxels is None else voxels, settings, "labels"
    return data, {**settings, "rgb": False, "contrast_limits": _contrast_limits(volume)}, "image"


def _name(volume: Volume) -> str:
    assert volume.path is not None
    name = volume.path.name
    if not volume.path.is_dir() or suffix_of(volume.path) == ".zarr":
        name = name[: len(name) - len(suffix_of(volume.path))]
    chosen = [option for option in ("dataset", "series", "time", "channel") if option in volume.options]
    return ", ".join([name, *(f"{option} {volume.options[option]}" for option in chosen)])


def _contrast_limits(volume: Volume) -> tuple[float, float]:
    """From the middle of three slices. napari would read much of a large scan to guess them."""
    depth, *across = volume.shape
    thickness = chunk_shape(volume.array)[0]
    side = max(math.isqrt(_SAMPLE_BYTES // (thickness * volume.dtype.itemsize)), 1)
    middle = [slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in across]
    step = 1 + min(side, max(across)) // 512
    slices = [read(volume.array, (slice(z, z + 1), *middle)) for z in {depth // 4, depth // 2, 3 * depth // 4}]
    sample = np.concatenate([image[0, ::step, ::step].ravel() for image in slices]).astype(float)
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 1.0
    low, high = np.percentile(sample, (0.05, 99.95))
    if low == high:
        low, high = sample.min(), sample.max()
    if low == high:
        low, high = min(low, 0), max(high, 1)
    return float(low), float(high)
