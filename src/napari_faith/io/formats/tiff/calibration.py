"""The function by which Fiji turns a TIFF's stored values into those that it shows, such as Hounsfield units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np
import tifffile

from napari_faith.errors import warn
from napari_faith.io.formats.tiff.geometry import imagej_number
from napari_faith.io.voxels.box_reader import BoxReader
from napari_faith.io.voxels.calibrated import Calibrated
from napari_faith.typing import Doubles

#: ImageJ's numbers for its functions. Those up to 3 are the polynomials of degrees 1 to 4.
_EXPONENTIAL, _POWER, _LOG, _NONE = 4, 5, 6, 20


@dataclass(frozen=True)
class Calibration:
    function: int = 0
    coefficients: tuple[float, ...] = (0.0, 1.0)
    #: ImageJ keeps signed values as unsigned ones, and its function is of those.
    shift: int = 0
    clips_at_zero: bool = False

    def __call__(self, stored: Doubles) -> Doubles:
        x, (a, b, *_) = stored + self.shift, self.coefficients
        if self.function == _EXPONENTIAL:
            values = a * np.exp(b * x)
        elif self.function == _POWER:
            values = np.where(x == 0, 0, a * x**b)
        elif self.function == _LOG:
            values = a * np.log(b * np.maximum(x, 0.5))
        else:
            values = np.asarray(np.polynomial.polynomial.polyval(x, self.coefficients[: self.function + 2]), float)
        return np.asarray(np.maximum(values, 0) if self.clips_at_zero else values)


def calibration_of(path: Path, tiff: tifffile.TiffFile) -> Calibration | None:
    """Read the ImageJ calibration of a TIFF, if it has one. ImageJ ignores that of floats."""
    imagej, dtype = tiff.imagej_metadata or {}, np.dtype(tiff.pages.first.dtype)
    if (function := imagej_number(imagej.get("cf"), _NONE)) == _NONE or dtype.kind not in "iu" or dtype.itemsize > 2:
        return None
    coefficients = tuple(takewhile(math.isfinite, (imagej_number(imagej.get(f"c{n}"), math.nan) for n in range(5))))
    if function not in range(_LOG + 1) or len(coefficients) < 2:
        warn(
            f"{path.name} has a calibration (cf={function:g}) that we cannot apply, so its values are not those that "
            "Fiji shows. To keep them, convert it in Fiji to 32-bit."
        )
        return None
    shift = 2**15 * (dtype == np.int16)
    if (function, coefficients) == (0, (-shift, 1)):
        return None
    return Calibration(int(function), coefficients, shift, str(imagej.get("zeroclip")).lower() == "true")


def calibrated(stored: BoxReader, of_slices: Sequence[Calibration | None]) -> BoxReader:
    return Calibrated(stored, [one or Calibration() for one in of_slices]) if any(of_slices) else stored
