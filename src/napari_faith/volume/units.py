"""Units of length, however they are spelled, and conversions between them."""

import re
from dataclasses import replace

from napari_faith.typing import Triple
from napari_faith.volume.volume import Geometry

#: Symbol: (length in millimetres, name in OME-Zarr, other spellings).
UNITS: dict[str, tuple[float, str, tuple[str, ...]]] = {
    "pm": (1e-9, "picometer", ()),
    "Å": (1e-7, "angstrom", ("a", "ångström", "ångstrom")),
    "nm": (1e-6, "nanometer", ()),
    "µm": (1e-3, "micrometer", ("um", "micron", "mum", "mikrometer")),
    "mm": (1.0, "millimeter", ()),
    "cm": (10.0, "centimeter", ()),
    "m": (1000.0, "meter", ()),
    "inch": (25.4, "inch", ("in", "inches")),
}
_SYMBOLS = {word.casefold(): symbol for symbol, (_, name, others) in UNITS.items() for word in (symbol, name, *others)}
_NO_UNIT = {"", "pixel", "px", "voxel", "none", "unknown", "unit", "a.u.", "?", "???"}


def unit_symbol(text: object) -> str | None:
    """Return the usual symbol for a unit of length however it is spelled, and any other unit as one line of text."""
    if text is None:
        return None
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))
    word = " ".join("".join(c if c.isprintable() else " " for c in word).strip('" ').split())
    folded = word.casefold().replace("metre", "meter")
    for form in (folded, folded.removesuffix("s") if len(folded) > 4 else folded):
        if form in _NO_UNIT:
            return None
        if form in _SYMBOLS:
            return _SYMBOLS[form]
    return word


def ascii_unit(unit: str) -> str:
    """Spell a unit as one short word that cannot be taken for part of a header."""
    spelled = unit.translate(str.maketrans({"µ": "u", "μ": "u", "Å": "angstrom"}))
    return "".join(c if c.isascii() and c.isalnum() else "?" for c in spelled[:24])


def conversion(unit: object, to: object) -> float:
    """Return the factor from one unit to another, or 1 if either is unknown."""
    source, target = UNITS.get(unit_symbol(unit) or ""), UNITS.get(unit_symbol(to) or "")
    return source[0] / target[0] if source and target else 1.0


def in_unit(geometry: Geometry, unit: str | None) -> Geometry:
    """Convert a geometry to another unit. If either unit is unknown, only the label changes."""
    factor = conversion(geometry.unit, unit)
    if factor != 1:
        geometry = replace(geometry, spacing=_scaled(geometry.spacing, factor), origin=_scaled(geometry.origin, factor))
    return replace(geometry, unit=unit)


def in_millimetres(geometry: Geometry) -> Geometry:
    """Convert a geometry to mm if its unit is known, as most readers of NRRD, MetaImage, NIfTI and STL assume mm."""
    return in_unit(geometry, "mm") if geometry.unit in UNITS else geometry


def _scaled(triple: Triple, factor: float) -> Triple:
    """Scale three numbers to twelve digits, so that 20 µm come back as 20 and not as 20.000000000000004."""
    z, y, x = (float(f"{factor * n:.12g}") + 0.0 for n in triple)
    return z, y, x
