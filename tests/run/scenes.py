"""What the tests of runs share: tiny blocks, an independent clean-up, and ways to look at a result."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage.segmentation import clear_border

import napari_faith as faith
from napari_faith.demo import demo_scan
from napari_faith.engine import layout
from napari_faith.io.formats.omezarr import writer
from napari_faith.model import core_of
from napari_faith.project import Material
from napari_faith.steps import with_values

CLEAN_UP = {"attached": True, "min_size": 4, "fill_holes": 20}


@cache
def scene():
    """A part of the demo scan with thin walls, and the demo's model."""
    demo = demo_scan()
    model = faith.train(demo.volume, demo.include, demo.exclude, threshold=demo.threshold, size=5)
    scan = demo.volume.array[41:56, 64:107, 15:90].copy()
    scan.flags.writeable = False
    return scan, model


def use_blocks(patch, chunk=(4, 24, 32), *, column=2):
    """Cut a small scan as if it were a large one: a chunk to a block, and a `column` of them to one of the clean-up."""
    patch.setattr(layout, "CHUNK", chunk)
    patch.setattr(layout, "_CLEAN_UP_DEPTH", column * chunk[0])
    patch.setattr(layout, "_MOST_PLAIN_BLOCK_VOXELS", np.prod(chunk))
    patch.setattr(layout, "_MOST_BLOCK_VOXELS", np.prod(chunk))
    patch.setattr(writer, "_COARSEST", 16)


def cleaned(
    mask,
    plain=None,
    *,
    attached=False,
    min_size=0,
    largest=False,
    fill_holes=0,
    keep=(),
    drop=(),
    drop_border=False,
    solid=0,
):
    """The clean-up by SciPy, on the whole volume."""
    labels, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    sizes = np.bincount(labels.ravel())
    stays, numbers = sizes >= min_size, np.arange(sizes.size)
    stays[[0, *(labels[*point] for point in drop)]] = False
    if attached:
        stays &= np.isin(numbers, labels[plain])
    if drop_border:
        stays &= np.isin(numbers, clear_border(labels.squeeze()))
    if largest and stays.any():
        stays = numbers == np.argmax(sizes * stays)
    if len(keep):
        stays = np.isin(numbers, [labels[*point] for point in keep])
    result = stays[labels]
    if solid:
        return solid_of(result, solid)
    holes, _ = ndimage.label(ndimage.binary_fill_holes(result) & ~result)
    return result | (holes > 0) & (np.bincount(holes.ravel()) <= fill_holes)[holes]


def solid_of(mask, opening):
    """A closing by convolution with a ball, with the holes filled halfway."""
    flat = mask.squeeze()
    ball = 1.0 * (np.linalg.norm(np.indices((opening + 1,) * flat.ndim) - opening / 2, axis=0) <= (opening + 1) / 2)
    barred = ndimage.binary_fill_holes(signal.fftconvolve(1.0 * flat, ball) > 0.5)
    return (signal.fftconvolve(1.0 * ~barred, ball, "valid") < 0.5).reshape(mask.shape)


def expected(scan, model, **steps):
    return cleaned(model.apply(scan), scan >= model.threshold, **steps)


def overlaid(masks):
    return np.max([np.uint8(label) * (mask > 0) for label, mask in enumerate(masks, 1)], axis=0)


def label_map(scan, models, **steps):
    return overlaid([cleaned(model.apply(scan), **steps) for model in models])


def material(model, name="bone", colour=(1, 2, 3), **options):
    """A trained material, with the steps that these keywords of `segment` give."""
    return Material(name, colour, core_of(model).settings, steps=with_values((), options), model=core_of(model))


def voxels(path):
    return faith.open_volume(path).array[...]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def contents(folder):
    """Every file and folder below `folder`, with the bytes of the files."""
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


class Cancelled(Exception):
    pass


def interrupt(run, *arguments, at=0.4, **options):
    """Cancel a run once it has got this far."""

    def progress(done, total):
        if done >= at * total:
            raise Cancelled

    with pytest.raises(Cancelled):
        run(*arguments, progress=progress, **options)
