"""One TIFF page as a slice, whether it lies in a stack or in a file of its own."""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import tifffile

from napari_faith.io.checks import check_dtype, check_shape, damaged, is_descending, truncated
from napari_faith.io.voxels.planes import Plane
from napari_faith.io.voxels.uncompressed import RawPlane
from napari_faith.typing import DType, Voxels

#: A frame is a page that shares its layout with another.
Page = tifffile.TiffPage | tifffile.TiffFrame

_WHITE_IS_ZERO, _PALETTE = 0, 3


def open_pages(path: Path) -> tifffile.TiffFile:
    """Open a TIFF as a list of pages. Skipping the search for OME and vendor metadata makes this much faster."""
    return tifffile.TiffFile(path, is_ome=False, is_lsm=False, is_ndpi=False, is_scanimage=False)


def layout_page(page: Page) -> tifffile.TiffPage:
    """Return the page whose tags say how `page` is laid out."""
    if page.keyframe is None:
        raise ValueError("a page does not say how it is laid out")
    return page.keyframe


def page_layout(path: Path, page: Page) -> tuple[tuple[int, int], DType, int]:
    """Return a page's height and width, the type of its grey values, and its number of samples per pixel."""
    key = layout_page(page)
    if key.dtype is None:
        raise damaged(path, f"its {key.bitspersample}-bit sample format is not supported")
    height, width = check_shape(path, (key.imagelength, key.imagewidth))
    dtype = np.dtype(np.uint8) if _grey_palette(key) is not None else check_dtype(path, key.dtype)
    return (height, width), dtype, int(key.samplesperpixel)


def piece_shape(page: Page) -> tuple[int, int]:
    key = layout_page(page)
    return (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, key.imagewidth)


def page_plane(path: Path, page: Page, *, sample: int = 0, depth: int = 0) -> Plane:
    key, size = layout_page(page), page.parent.filehandle.size
    offsets, counts = page.dataoffsets, page.databytecounts
    if not offsets or len(offsets) != len(counts) or max(map(int.__add__, offsets, counts)) > size:
        raise truncated(path)
    palette = _grey_palette(key)
    in_one_run = all(start + n == following for start, n, following in zip(offsets, counts, offsets[1:], strict=False))
    if key.is_final and in_one_run and palette is None and key.bitspersample == 8 * np.dtype(key.dtype).itemsize:
        if offsets[0] + key.nbytes > size:
            raise truncated(path)
        return raw_plane(path, key, offsets[0], sample, depth)
    return TiffPlane(path, int(page.offset), sample, depth, palette)


def raw_plane(path: Path, key: tifffile.TiffPage, start: int, sample: int, depth: int) -> RawPlane:
    """Describe a slice of uncompressed data at `start` that is laid out like the page `key`."""
    _, slices, height, width, interleaved = key.shaped
    stored = np.dtype(key.parent.byteorder + np.dtype(key.dtype).char)
    pixel = interleaved * stored.itemsize
    separate, within = divmod(sample, interleaved)
    start += (separate * slices + depth) * height * width * pixel + within * stored.itemsize
    return RawPlane(path, int(start), stored, (width * pixel, pixel))


def is_inverted(key: tifffile.TiffPage) -> bool:
    """Return whether higher stored values are shown darker. In ImageJ's files that is only a way to display them."""
    if key.parent.is_imagej or key.bitspersample == 1:
        return False
    greys = _grey_palette(key)
    return is_descending(list(greys)) if greys else key.photometric == _WHITE_IS_ZERO and 262 in key.tags


def _grey_palette(key: tifffile.TiffPage) -> bytes | None:
    """Return the grey value of each index, if the page's palette is grey and reorders them.

    A palette in colour, or any that ImageJ saved, is a way to display the stored values.
    """
    if key.photometric != _PALETTE or key.bitspersample > 8 or key.parent.is_imagej or key.colormap is None:
        return None
    colours = np.asarray(key.colormap)
    if colours.ndim != 2 or (colours != colours[0]).any():
        return None
    greys = (colours[0] >> 8 if colours.max() > 255 else colours[0]).astype(np.uint8)
    return None if np.array_equal(greys, np.arange(len(greys))) else greys.tobytes()


@dataclass(frozen=True)
class TiffPlane:
    """A compressed or tiled page, whose directory lies at byte `directory`."""

    path: Path
    directory: int
    sample: int
    depth: int
    palette: bytes | None

    def decode(self, rows: range, columns: range) -> Voxels:
        with open_pages(self.path) as tiff:
            page = tiff.pages.first
            if page.offset != self.directory:
                tiff.filehandle.seek(self.directory)
                page = tifffile.TiffPage(tiff, index=1)
            image = self._assemble(page, rows, columns)
        return image if self.palette is None else np.frombuffer(self.palette, np.uint8)[image.astype(np.uint8)]

    def _assemble(self, page: tifffile.TiffPage, rows: range, columns: range) -> Voxels:
        _, slices, height, width, interleaved = page.shaped
        tall, wide = piece_shape(page)
        deep = page.tiledepth if page.is_tiled else 1
        down, across = math.ceil(height / tall), math.ceil(width / wide)
        separate, within = divmod(self.sample, interleaved)
        layer = separate * math.ceil(slices / deep) + self.depth // deep
        image = np.zeros((len(rows), len(columns)), page.dtype)
        file = page.parent.filehandle
        for row, column in product(
            range(rows[0] // tall, rows[-1] // tall + 1), range(columns[0] // wide, columns[-1] // wide + 1)
        ):
            index = (layer * down + row) * across + column
            if not (count := page.databytecounts[index]):
                continue
            file.seek(page.dataoffsets[index])
            if len(data := file.read(count)) < count:
                raise truncated(self.path)
            piece = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0]
            assert piece is not None  # as there is data
            top, left = row * tall - rows.start, column * wide - columns.start
            target = image[max(top, 0) : top + tall, max(left, 0) : left + wide]
            part = piece[self.depth % deep, max(-top, 0) :, max(-left, 0) :, within]
            target[...] = part[: target.shape[0], : target.shape[1]]
        return image
