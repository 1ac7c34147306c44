"""Which axes of a NRRD file are space, and where its voxels lie. Lists here are in the header's order, x first."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.io.checks import damaged
from napari_faith.io.metadata.axes import guess_axes
from napari_faith.io.metadata.geometry import SCAN_UNIT_KEY, from_xyz
from napari_faith.io.metadata.headers import HeaderFields
from napari_faith.io.options import OpenOptions
from napari_faith.typing import Doubles
from napari_faith.volume import Geometry
from napari_faith.volume.units import conversion, in_unit, unit_symbol

_VECTOR = re.compile(r"\([^()]*\)|none", re.IGNORECASE)
_WHOLE, _FRACTION = (
    re.compile(r"[+-]?(0|[1-9]\d*)(e[+-]?\d+)?", re.IGNORECASE),
    re.compile(r"\d+(e[+-]?\d+)?", re.IGNORECASE),
)


def named_axes(fields: HeaderFields, shape: Sequence[int], options: OpenOptions) -> str:
    """Return a letter for each axis of a NRRD file, in the array's order."""
    kinds = (fields.get("kinds") or "").lower().split()
    if len(directions := _vectors(fields, "space directions")) == len(shape):
        spatial = [not re.search("none|nan", direction, re.IGNORECASE) for direction in directions]
    elif directions:
        raise damaged(options.path, f"it has {len(directions)} space directions for {len(shape)} axes")
    else:
        spatial = [kind in ("domain", "space") for kind in kinds]
    if len(spatial) != len(shape) or sum(spatial) not in (2, 3):
        return guess_axes(shape, options)
    names = iter("xyz")
    others = ["t" if kinds[axis : axis + 1] == ["time"] else "c" for axis in range(len(shape))]
    return "".join(next(names) if s else other for s, other in zip(spatial, others, strict=True))[::-1]


def place(
    fields: HeaderFields, lines: Sequence[str], shape: Sequence[int], axes: str, options: OpenOptions
) -> tuple[Geometry, tuple[str, ...]]:
    """Return the geometry in a NRRD header, and its caveats. Lists here are in the header's order, x first."""
    stored = [axes[::-1].index(name) for name in "xyz" if name in axes]
    steps, origin, caveats = np.eye(3), np.zeros(3), []
    if directions := _vectors(fields, "space directions"):
        vectors = [_numbers(fields, directions[axis], is_a_step=True) for axis in stored]
        if all(vector is not None for vector in vectors):
            steps[:, : len(stored)] = np.transpose(np.array(vectors))
        elif "spacing" not in options.given:
            raise FaithError(f"{_unclear(fields, 'space directions')} Write them with points, or give --spacing.")
        if len(stored) == 2 and np.abs(steps).max() < 1e30:
            normal = np.cross(steps[:, 0], steps[:, 1])
            steps[:, 2] = normal / (np.linalg.norm(normal) or 1)
    else:
        steps[range(len(stored)), range(len(stored))], origin[: len(stored)] = _axis_aligned(fields, shape[::-1])[
            :, stored
        ]
    for text in _vectors(fields, "space origin")[:1]:
        if (corner := _numbers(fields, text)) is None:
            caveats.append(f"{_unclear(fields, 'space origin')} It is taken to be 0.")
        else:
            origin = corner

    of_space, of_axes = _units(lines, "space ?units"), _units(lines, "units")
    units = of_space or [of_axes[axis if len(of_axes) == len(shape) else 0] for axis in stored if of_axes]
    factors = np.array([conversion(unit, units[0]) for unit in [*units, *units[:1] * 3][:3]] or [1.0] * 3)
    steps, origin = (
        steps * (factors[:, None] if of_space else factors),
        origin * (factors if of_space or not directions else 1),
    )
    space = (fields.get("space") or "").lower()
    to_lps = np.array(
        [
            -1 if space.startswith(("right-anterior", "ras")) else 1,
            -1 if re.match("[rl]as|\\w+-anterior", space) else 1,
            1,
        ]
    )
    geometry = from_xyz(steps * to_lps[:, None], origin * to_lps, units[0] if units else None)
    ours = unit_symbol((fields.get(SCAN_UNIT_KEY) or "").lstrip("="))
    return in_unit(geometry, ours) if ours and geometry.unit else geometry, tuple(caveats)


def _axis_aligned(fields: HeaderFields, sizes: Sequence[int]) -> Doubles:
    """Return each axis's spacing and the centre of its first voxel, for a header with no space directions."""

    def each(key: str) -> Doubles:
        words = (fields.get(key) or "nan " * len(sizes)).split()
        known = HeaderFields(fields.path, [(key, re.sub("(?i)nan", "0", " ".join(words)))]).reals(key, len(sizes))
        unknown = [word.lower() == "nan" for word in words] if len(words) == len(sizes) else False
        return np.where(unknown, np.nan, known)

    centres = (fields.get(fields.first_of("centers", "centerings")) or "").lower().split()
    is_cell = np.array([centres[axis : axis + 1] != ["node"] for axis in range(len(sizes))])
    spacings, lows, highs = each("spacings"), each("axis mins"), each("axis maxs")
    spacings = np.where(np.isnan(spacings), (highs - lows) / np.maximum(np.subtract(sizes, ~is_cell), 1), spacings)
    spacings[np.isnan(spacings)] = 1
    return np.array([spacings, np.nan_to_num(lows + is_cell * spacings / 2)])


def _units(lines: Sequence[str], key: str) -> list[str]:
    """Read the units from the header's line itself, since an empty pair of quotes holds an axis's place."""
    text = next((match[1] for line in lines if (match := re.fullmatch(rf"{key}\s*:(.*)", line, re.IGNORECASE))), "")
    return re.findall(r'"([^"]*)"', text) or text.split()


def _vectors(fields: HeaderFields, key: str) -> list[str]:
    text = fields.get(key) or ""
    if _VECTOR.sub("", text).strip():
        raise damaged(fields.path, f"its {key} are not vectors: {text!r:.60}")
    return _VECTOR.findall(text)


def _numbers(fields: HeaderFields, vector: str, *, is_a_step: bool = False) -> Doubles | None:
    """Parse a vector into three numbers, or return None if its decimal commas can be read in several ways."""
    words = "".join(vector.strip("()").split()).split(",")
    has_time = bool(re.search("(time|st)$", fields.get("space") or "", re.IGNORECASE))
    count = fields.integer("space dimension", 4 if has_time else 3)
    if len(words) > count:
        readings = list(islice(_with_decimal_commas(words, count), 64)) if len(words) <= 2 * count <= 8 else []
        # A writer that drops one number's fraction leaves no zeros at the end of another's.
        likely = [
            some for some in readings if len(words) == 2 * count or not any(re.search(r"\.\d*0(e|$)", n) for n in some)
        ]
        values = {tuple(map(float, some)) for some in likely}
        # Most steps run along one axis.
        if len(values := {some for some in values if is_a_step and np.count_nonzero(some) == 1} or values) != 1:
            return None
        words = list(map(str, values.pop()))
    try:
        return np.array([*map(float, words), 0, 0][:3])
    except ValueError:
        raise damaged(fields.path, f"its space directions or origin are not vectors: {vector!r:.60}") from None


def _with_decimal_commas(words: Sequence[str], count: int) -> Iterator[list[str]]:
    if not words or not count:
        yield from [[]] * (len(words) == count)
    elif _WHOLE.fullmatch(words[0]):
        yield from ([words[0], *rest] for rest in _with_decimal_commas(words[1:], count - 1))
        if len(words) > 1 and words[0][-1].isdigit() and "e" not in words[0].lower() and _FRACTION.fullmatch(words[1]):
            yield from ([f"{words[0]}.{words[1]}", *rest] for rest in _with_decimal_commas(words[2:], count - 1))


def _unclear(fields: HeaderFields, key: str) -> str:
    return f"{fields.path.name} has decimal commas in its {key}, {fields.text(key):.60}, which have no one meaning."
