"""Points on whole objects, checked and given to their materials before a run starts."""

from collections.abc import Sequence
from dataclasses import replace

from napari_faith.errors import FaithError
from napari_faith.inputs.boxes import box_text
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.points import Point, point_text
from napari_faith.run.blocks.stages import RegionMasker
from napari_faith.typing import Region, Shape, Sliceable
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import contains, corner, grow, whole, within


def within_region(steps: CleanUp, shape: Shape, region: Region) -> tuple[CleanUp, tuple[str, ...]]:
    """A saved clean-up without the clicks on other parts of the scan, as in the widget's trial, and a note of those."""

    def stays(point: Point) -> bool:
        return contains(region, _voxel(point)) or not contains(whole(shape), _voxel(point))  # and is refused later

    keep, drop = (tuple(filter(stays, points)) for points in (steps.keep, steps.drop))
    if not (count := len(steps.keep + steps.drop) - len(keep + drop)):
        return steps, ()
    note = f"Clicks on objects outside the region are left out: {count} of {len(steps.keep + steps.drop)}."
    return replace(steps, keep=keep, drop=drop), (note,)


def share_out(
    steps: CleanUp, own: Sequence[tuple[RegionMasker, CleanUp]], scan: Sliceable, region: Region
) -> list[CleanUp]:
    """Each material's `own` clean-up, with the whole run's `steps`, whose points go to the material on top."""
    rules = [rule for rule, _ in own]
    points: list[dict[str, list[Point]]] = [{"keep": [], "drop": []} for _ in own]
    for kind in ("keep", "drop"):
        wishes = [(point, range(len(own))) for point in getattr(steps, kind)]
        wishes += [(point, range(n, n + 1)) for n, (_, its) in enumerate(own) for point in getattr(its, kind)]
        for point, candidates in wishes:
            _check_inside(kind, point, scan, region)
            owner = next((n for n in reversed(candidates) if lies_on_mask(rules[n], scan, point)), None)
            if owner is None:
                raise FaithError(
                    f"The point to {kind} at {point_text(point)} lies on no part of the mask. "
                    "Give a voxel inside the object, in the order z, y, x."
                )
            points[owner][kind].append(point)
    return [
        CleanUp(
            steps.attached or its.attached,
            max(steps.min_size, its.min_size),
            steps.largest or its.largest,
            max(steps.fill_holes, its.fill_holes),
            tuple(clicked["keep"]),
            tuple(clicked["drop"]),
            steps.drop_border or its.drop_border,
            max(steps.solid, its.solid),
        )
        for (_, its), clicked in zip(own, points, strict=True)
    ]


def _check_inside(kind: str, point: Point, scan: Sliceable, region: Region) -> None:
    for name, box, remedy in (
        ("scan", whole(scan.shape), "Give voxel indices in the order z, y, x."),
        ("region", region, "Give a voxel of the object inside that, counted from the scan's corner."),
    ):
        if not contains(box, _voxel(point)):
            raise FaithError(
                f"The point to {kind} at {point_text(point)} lies outside the {name}, "
                f"{box_text(tuple((span.start, span.stop) for span in box))}. {remedy}"
            )


def lies_on_mask(rule: RegionMasker, scan: Sliceable, point: Point) -> bool:
    """A voxel gets the same answer in any block, so it alone is enough."""
    around = grow(_voxel(point), rule.halo, scan.shape)
    return bool(rule.mask_of(read(scan, around), within(_voxel(point), around), origin=corner(around)).item())


def _voxel(point: Point) -> Region:
    return tuple(slice(index, index + 1) for index in point)
