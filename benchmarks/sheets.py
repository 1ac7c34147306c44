"""Slices with masks in colour, side by side under their titles."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_GAP, _LINE = 6, 26


def coloured(grey: np.ndarray, *masks: tuple[np.ndarray, tuple[int, int, int]], span=None) -> np.ndarray:
    low, high = span or (grey.min(), grey.max())
    picture = np.repeat(np.interp(grey, (low, high), (0, 255))[..., None], 3, axis=2)
    for mask, colour in masks:
        picture[mask] = 0.2 * picture[mask] + 0.8 * np.array(colour)
    return picture.astype(np.uint8)


def save_sheet(
    path: Path, rows: Sequence[Sequence[tuple[str, np.ndarray]]], *, zoom: float | tuple[float, float]
) -> None:
    """All pictures have one size."""
    height, width = np.rint(np.multiply(rows[0][0][1].shape[:2], zoom)).astype(int).tolist()
    sheet = Image.new("RGB", (len(rows[0]) * (width + _GAP) + _GAP, len(rows) * (height + _LINE) + _GAP), (24, 24, 28))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for y, row in enumerate(rows):
        for x, (title, picture) in enumerate(row):
            left, top = _GAP + x * (width + _GAP), y * (height + _LINE)
            pen.text((left, top + 4), title, font=font)
            sheet.paste(Image.fromarray(picture).resize((width, height), Image.Resampling.NEAREST), (left, top + _LINE))
    sheet.save(path, optimize=True)
