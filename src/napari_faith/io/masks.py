"""The warning for a label map that is taken as one mask."""

import math

import numpy as np

from napari_faith.errors import warn
from napari_faith.io.metadata.mask_record import find_record
from napari_faith.volume import Volume
from napari_faith.volume.arrays import chunk_shape, foreground, read

#: A mask of up to so many voxels is looked at whole, and a larger one in the middle of a few slices.
_WHOLE_VOXELS, _SLICES, _SIDE = 2**24, 5, 1024
_LISTED = 6


def warn_of_merged_labels(mask: Volume, remedy: str = "Pick one with --label.") -> None:
    """Warn if `mask` has several labels or no 0. Programs such as ilastik call the background 1."""
    name = mask.path or "The mask"
    labels = ((mask.path and find_record(mask.path.absolute())) or {}).get("labels")
    if mask.is_mask and isinstance(labels, list):
        if len(labels) > 1:
            warn(f"{name} has {len(labels)} materials, which are taken as one mask. {remedy}")
        return
    if mask.dtype.kind == "b":
        return
    depth, *across = mask.shape
    is_whole = math.prod(mask.shape) <= _WHOLE_VOXELS
    side = min(_SIDE, math.isqrt(_WHOLE_VOXELS // chunk_shape(mask.array)[0]))
    middle = [slice(0, n) if is_whole else slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in across]
    slices = {depth * (2 * n + 1) // (2 * _SLICES) for n in range(_SLICES)}
    parts = [slice(0, depth)] if is_whole else [slice(z, z + 1) for z in slices]
    seen = np.concatenate([read(mask.array, (z, *middle)).ravel() for z in parts])
    values = seen[foreground(seen)]
    if len(values) and values.min() != values.max():
        found = np.unique(values)
        listed = ", ".join(f"{value:g}" for value in found[:_LISTED]) + " and more" * (len(found) > _LISTED)
        outcome = ", so the mask is the whole box" if len(values) == len(seen) and is_whole else ""
        warn(f"{name} holds the values {listed}. All but 0 are taken as one mask{outcome}. {remedy}")
    elif len(values) == len(seen) and not is_whole:
        warn(f"{name} seems to hold no 0, so the mask may be the whole box. Is it a label map? {remedy}")
