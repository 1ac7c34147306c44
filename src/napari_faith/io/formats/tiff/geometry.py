"""The voxel size in a TIFF's OME, ImageJ or baseline metadata."""

from xml.etree import ElementTree

import tifffile

from napari_faith.io.metadata.geometry import conversion, from_record, make_geometry, unit_symbol
from napari_faith.volume import Geometry

#: A private tag, in which masks that we write keep their whole Geometry.
RECORD_TAG = 65117

_MILLIMETRES_PER_UNIT = {2: 25.4, 3: 10.0}
# Programs fill in these dots per inch when they know nothing of the subject's size.
_PRINTING_RESOLUTIONS = (1, 2.54, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 600)


def own_geometry(tiff: tifffile.TiffFile) -> Geometry | None:
    return from_record(tiff.pages.first.tags.valueof(RECORD_TAG))


def tiff_geometry(tiff: tifffile.TiffFile, series: int = 0) -> Geometry:
    if ours := own_geometry(tiff):
        return ours
    if (pixels := ome_pixels(tiff, series)) is not None and pixels.get("PhysicalSizeX"):
        unit = pixels.get("PhysicalSizeXUnit", "µm")
        sizes = [
            float(size) * conversion(pixels.get(f"PhysicalSize{axis}Unit", "µm"), unit)
            if (size := pixels.get(f"PhysicalSize{axis}"))
            else float(pixels.attrib["PhysicalSizeX"])
            for axis in "ZYX"
        ]
        return make_geometry(sizes, unit)
    page = tiff.pages.first
    y, x = (_pixel_size(page.tags.valueof(name)) for name in ("YResolution", "XResolution"))
    if (imagej := tiff.imagej_metadata) and (unit_symbol(imagej.get("unit")) or "spacing" in imagej):
        return _imagej_geometry(imagej, y, x)
    if millimetres := _MILLIMETRES_PER_UNIT.get(page.tags.valueof("ResolutionUnit", 2)):
        dots = 25.4 / (x * millimetres)
        if all(abs(dots / usual - 1) > 0.002 for usual in _PRINTING_RESOLUTIONS):
            return make_geometry([size * millimetres for size in (x, y, x)], "mm")
    return Geometry()


def ome_pixels(tiff: tifffile.TiffFile, series: int) -> ElementTree.Element | None:
    try:
        images = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return None
    return images[series] if series < len(images) else None


def _pixel_size(resolution: object) -> float:
    match resolution:
        case (int(pixels), int(length)) if pixels > 0 and length > 0:
            return length / pixels
    return 1.0


def _imagej_geometry(imagej: dict[str, object], y: float, x: float) -> Geometry:
    unit = unit_symbol(imagej.get("unit"))
    z = _number(imagej.get("spacing"), 1.0) * conversion(imagej.get("zunit"), unit)
    spacing = (abs(z) or 1.0, y * conversion(imagej.get("yunit"), unit), x)
    # ImageJ gives the index of the voxel that lies at zero.
    origin = [-_number(imagej.get(f"{a}origin"), 0.0) * step for a, step in zip("zyx", spacing, strict=True)]
    return make_geometry(spacing, unit, origin)


def _number(value: object, default: float) -> float:
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return default
