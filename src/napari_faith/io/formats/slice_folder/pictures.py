"""One PNG, BMP or JPEG file as a slice."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from napari_faith.io.checks import check_shape, damaged, is_descending, truncated
from napari_faith.typing import DType, Voxels

# Unlike Image.open, these take a large slice without suspecting a decompression bomb.
_KINDS: dict[bytes, Any] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
}
_END_MARKS = {"PNG": b"IEND", "JPEG": b"\xff\xd9"}


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        if (kind := _KINDS.get(file.read(2))) is None:
            raise damaged(path, "it is not a PNG, BMP or JPEG picture")
    return kind(str(path))


def picture_layout(path: Path) -> tuple[tuple[int, ...], DType, int]:
    """Return a picture's height and width, the type of its grey values, and its number of samples per pixel."""
    with _open(path) as picture, path.open("rb") as file:
        head = file.read(32)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 4096, 0))
        if picture.format in _END_MARKS:
            whole = _END_MARKS[picture.format] in file.read()
        else:
            codec, _, start, layout = picture.tile[0]
            whole = codec != "raw" or start + layout[1] * picture.height <= size
        if not whole:
            raise truncated(path)
        dtype = np.dtype(np.uint16 if picture.format == "PNG" and head[24] == 16 else np.uint8)
        return check_shape(path, picture.size[::-1]), dtype, len(picture.getbands())


def has_inverted_palette(path: Path) -> bool:
    with _open(path) as picture:
        palette = picture.getpalette() if picture.mode == "P" else []
    return all(is_descending(palette[colour::3]) for colour in range(3))


@dataclass(frozen=True)
class PicturePlane:
    path: Path
    sample: int

    def decode(self, rows: range, columns: range) -> Voxels:
        with _open(self.path) as picture:
            if picture.format == "PNG" and picture.mode not in ("P", "1"):
                # Pillow cuts 16-bit colour to 8 bits.
                image = np.asarray(imagecodecs.png_decode(self.path.read_bytes()))
            else:
                image = np.asarray(picture)
            if picture.mode == "P":
                return _through_palette(image, picture.getpalette())
        return image if image.ndim == 2 else image[..., self.sample]


def _through_palette(indices: Voxels, palette: list[int]) -> Voxels:
    """Look up values in a grey palette, which may be reordered to save space. One in colour only displays them."""
    colours = np.zeros((256, 3), np.uint8)
    colours[: len(palette) // 3] = np.reshape(palette, (-1, 3))[:256]
    if (colours != colours[:, :1]).any():
        return indices
    greys: Voxels = colours[:, 0][indices]
    return greys
