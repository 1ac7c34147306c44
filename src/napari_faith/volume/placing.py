"""Two volumes are brought together by the places that their files give, and by index where one has lost its place.

Many programs keep the voxels and drop the rest of a header. So a volume at the origin, along the world's axes, may lie
anywhere, and only formats that can hold an orientation say where a volume lies.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.text import shape_text, spacing_text
from napari_faith.typing import Doubles, Region, Shape
from napari_faith.volume.regions import bounds, contains, corner, extent, overlap, shifted, whole
from napari_faith.volume.resampling import Resampled, is_reordering
from napari_faith.volume.units import UNITS, conversion, in_millimetres, in_unit
from napari_faith.volume.volume import Geometry, Volume, cropped, moved_to

#: Grids are the same if no voxel lies further off than this share of one, as headers round their numbers.
_SLACK = 0.25
SAME = np.eye(4)


class Misfit(FaithError):
    """Two volumes cannot be brought together. The message is a clause, such as "it lies at another place"."""

    @classmethod
    def of_place(cls) -> "Misfit":
        return cls("it lies at another place")


def shift_by(voxels: Shape) -> Doubles:
    matrix = np.eye(4)
    matrix[:3, 3] = voxels
    return matrix


def inverse(matrix: Doubles) -> Doubles:
    return np.asarray(np.linalg.inv(matrix), float)


def states_place(volume: Volume) -> bool:
    return volume.is_oriented or volume.is_mask


def is_same_grid(one: Volume, other: Volume) -> bool:
    """Tell whether two volumes have the same voxels, as their files say or as they were opened."""
    pairs = ((one.geometry, other.geometry), (_stated(one), _stated(other)))
    return one.shape == other.shape and any((_between(*pair, one.shape) == SAME).all() for pair in pairs)


def is_reordered(one: Volume, other: Volume) -> bool:
    """Tell whether two volumes state the same box, with their axes in another order or direction."""
    matrix = _between(_stated(one), _stated(other), one.shape)
    is_same_box = is_reordering(matrix) and box_in(matrix, one.shape) == whole(other.shape)
    return states_place(one) and states_place(other) and is_same_box and not is_shift(matrix)


def index_map(mask: Volume, other: Volume, *, is_scan: bool) -> Doubles:
    """Return the 4 × 4 matrix from the indices of a mask to those of another volume, which may be its scan."""
    if is_same_grid(mask, other):
        return SAME
    matrix = _between(_stated(mask), _stated(other), mask.shape)
    if mask.shape == other.shape:
        matrix = _of_one_shape(mask, other, matrix, is_scan)
    else:
        matrix = _of_two_shapes(mask, other, matrix)
    own, theirs = box_in(matrix, mask.shape), box_in(inverse(matrix), other.shape)
    is_nested = contains(whole(other.shape), own) or contains(whole(mask.shape), theirs)
    if not overlap(own, whole(other.shape)) or (mask.is_mask and other.is_mask and not is_nested):
        raise Misfit.of_place()
    return matrix


def _of_one_shape(mask: Volume, other: Volume, matrix: Doubles, is_scan: bool) -> Doubles:
    """Choose between the `matrix` that the files give, and combining the two by index."""
    both, own = (mask, other), box_in(matrix, mask.shape)
    by_index = f"{_name(mask)} and {_name(other)} are combined by index, as"
    if is_reordering(matrix) and own == whole(other.shape):
        if all(map(states_place, both)) or not (mask.path or other.path):  # an array's direction was given on purpose
            return matrix
        if any(one.is_oriented and not one.is_mask and not one.stated_geometry for one in both):
            warn(
                f"{by_index} only one of them says which way its axes point. If they were stored in different "
                "orientations, save both as NRRD or NIfTI."
            )
        return SAME
    if any(one.stated_geometry for one in both):  # the user has taken over
        return SAME
    sizes = [geometry.spacing for geometry in _in_one_unit(mask.geometry, other.geometry)]
    if not _are_alike(*map(sorted, sizes)) or not all(map(states_place, both)):
        if all(one.unit in UNITS for one in both) and not _are_alike(*sizes):
            raise Misfit(f"its voxels are {spacing_text(sizes[1], 'mm', 4)}, not {spacing_text(sizes[0], 'mm', 4)}")
        return SAME
    are_apart = not overlap(own, whole(other.shape))
    for one, partner in (both, both[::-1]):
        if _has_lost_its_place(one, partner, are_apart=are_apart, is_scan=is_scan):
            warn(f"{by_index} {_name(one)} lies at the origin and seems to have lost its place.")
            return SAME
    return matrix


def _are_alike(sides: Sequence[float], others: Sequence[float]) -> bool:
    return bool(np.allclose(sides, others, rtol=0.01, atol=0))


def _has_lost_its_place(one: Volume, partner: Volume, *, are_apart: bool, is_scan: bool) -> bool:
    """Tell whether a volume lies at the origin only because a program dropped its place. Our own masks keep theirs."""
    if not _is_at_the_origin(one):
        return False
    if one.is_mask:
        return are_apart and not is_scan and not partner.is_mask
    return are_apart or is_scan or partner.is_mask


def _of_two_shapes(mask: Volume, other: Volume, matrix: Doubles) -> Doubles:
    """Take the start that a cropped mask records, or else the `matrix` that the files give, if it can be trusted."""
    for small, large, sign in ((mask, other, 1), (other, mask, -1)):
        start = small.start_in_scan
        if start and not states_place(large) and contains(whole(large.shape), shifted(whole(small.shape), start)):
            return shift_by(tuple(sign * n for n in start))
    if not _places_are_meant(mask, other, matrix):
        sizes = f"it is {shape_text(other.shape)} voxels, not {shape_text(mask.shape)}"
        raise Misfit(f"{sizes}, and the two do not say where one lies in the other")
    return matrix


def _places_are_meant(mask: Volume, other: Volume, matrix: Doubles) -> bool:
    """Tell whether two volumes of different shapes lie where they do on purpose, and not by their formats' defaults."""
    both, is_one_grid = (mask, other), is_reordering(matrix)
    if math.prod(other.shape) < math.prod(mask.shape):
        small, large, to_large = other, mask, inverse(matrix)
    else:
        small, large, to_large = mask, other, matrix
    if all(map(_is_at_the_origin, both)):
        # That both start there says nothing, unless one is known to be cropped, or they also end together.
        ends = bounds(box_in(inverse(to_large), large.shape))[1]
        is_meant = any(one.start_in_scan for one in both) if is_one_grid else np.abs(ends - small.shape).max() <= 1
        return bool(is_meant) and all(map(states_place, both))
    if all(map(states_place, both)):
        are_blank = (_is_at_the_origin(one) and set(one.spacing) == {1} and not one.is_mask for one in both)
        return is_one_grid or not any(are_blank)
    is_placed = states_place(small) or not _is_at_the_origin(small) or large.is_oriented
    return is_placed and is_one_grid and contains(whole(large.shape), box_in(to_large, small.shape))


def box_in(matrix: Doubles, shape: Shape) -> Region:
    """Return the box of the voxels whose centres a volume of this shape covers, where a matrix takes it."""
    corners = np.array(list(product(*((-0.5, n - 0.5) for n in shape)))) @ matrix[:3, :3].T + matrix[:3, 3]
    ends = np.ceil(np.clip([corners.min(axis=0), corners.max(axis=0)], -(2**40), 2**40)).astype(np.int64)
    return tuple(slice(low, max(high, low + 1)) for low, high in ends.T.tolist())


def on_grid(volume: Volume, matrix: Doubles, shape: Shape, *, is_grey: bool) -> Volume:
    """Return a volume on the grid of this shape whose indices a matrix takes to its own."""
    if is_shift(matrix) and contains(whole(volume.shape), box := box_in(matrix, shape)):
        return cropped(volume, box)
    affine = volume.geometry.affine @ matrix
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    sides, origin, z, y, x = (
        (a, b, c) for a, b, c in np.vstack([spacing, affine[:3, 3], affine[:3, :3] / spacing]).tolist()
    )
    array = Resampled(volume.array, matrix, shape, is_grey=is_grey)
    return replace(
        volume, array=array, geometry=Geometry(sides, volume.unit, origin, (z, y, x)), levels=(), stated_geometry=None
    )


def is_shift(matrix: Doubles) -> bool:
    return is_reordering(matrix) and bool((matrix[:3, :3] == np.eye(3)).all())


def widened(mask: Volume, box: Region) -> Volume:
    """Return a mask in a box that holds it, with background all around."""
    if box == whole(mask.shape):
        return mask
    array = Resampled(mask.array, shift_by(corner(box)), extent(box), is_grey=False)
    return replace(mask, array=array, geometry=moved_to(mask.geometry, corner(box)), levels=(), stated_geometry=None)


def _name(volume: Volume) -> str:
    return volume.path.name if volume.path else "an array"


def _stated(volume: Volume) -> Geometry:
    return volume.stated_geometry or volume.geometry


def _is_at_the_origin(volume: Volume) -> bool:
    """Tell whether a volume lies where ITK and nibabel put one that has no place, which is in LPS and in RAS."""
    geometry = _stated(volume)
    return not any(geometry.origin) and np.diag(geometry.direction).tolist() in ([1, 1, 1], [1, -1, -1])


def _in_one_unit(one: Geometry, other: Geometry) -> tuple[Geometry, Geometry]:
    """Convert two geometries to mm. One with no unit takes that which makes its voxels most like the other's."""

    def likest(unknown: Geometry, known: Geometry) -> Geometry:
        if unknown.unit in UNITS or known.unit not in UNITS:
            return in_millimetres(unknown)
        ratio = np.log(unknown.spacing).mean() - np.log(known.spacing).mean()
        unit = min(("mm", known.unit, "µm"), key=lambda unit: abs(ratio + np.log(conversion(unit, known.unit))))
        return in_unit(replace(unknown, unit=unit), "mm")

    return likest(one, other), likest(other, one)


def _between(one: Geometry, other: Geometry, shape: Shape) -> Doubles:
    """Return the matrix from the indices of one geometry to the other's, in whole numbers if it nearly is so."""
    one, other = _in_one_unit(one, other)
    try:
        matrix = np.asarray(np.linalg.solve(other.affine, one.affine), float)
    except np.linalg.LinAlgError:
        raise Misfit("its voxels have no volume") from None
    # The thickness of a single slice is seldom known.
    corners = np.array([(*corner, 1) for corner in product(*((0, n - 1) for n in shape))]).T
    rounded = np.where([*np.equal(shape, 1), False], np.sign(matrix.round(3)), matrix.round()) + 0.0
    return rounded if np.abs((matrix - rounded) @ corners).max() <= _SLACK and is_reordering(rounded) else matrix
