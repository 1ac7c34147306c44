"""Points on whole objects, checked before a run starts."""

from napari_faith.errors import FaithError
from napari_faith.inputs.boxes import box_text
from napari_faith.inputs.points import Point, point_text
from napari_faith.run.blocks.stages import RegionMasker
from napari_faith.run.options import CleanUp
from napari_faith.typing import Region, Sliceable
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import contains, corner, grow, whole, within


def check_points(steps: CleanUp, rule: RegionMasker, scan: Sliceable, region: Region) -> None:
    for kind, points in (("keep", steps.keep), ("drop", steps.drop)):
        for point in points:
            check_inside(kind, point, scan, region)
            if not is_set(rule, scan, point):
                raise on_no_part(kind, point)


def check_inside(kind: str, point: Point, scan: Sliceable, region: Region) -> None:
    for name, box in (("scan", whole(scan.shape)), ("region", region)):
        if not contains(box, _voxel(point)):
            raise FaithError(
                f"The point to {kind} at {point_text(point)} lies outside the {name}, "
                f"{box_text(tuple((span.start, span.stop) for span in box))}. Give voxel indices in the order z, y, x."
            )


def is_set(rule: RegionMasker, scan: Sliceable, point: Point) -> bool:
    """A voxel gets the same answer in any block, so it alone is enough."""
    around = grow(_voxel(point), rule.halo, scan.shape)
    return bool(rule.mask_of(read(scan, around), within(_voxel(point), around), origin=corner(around)).item())


def on_no_part(kind: str, point: Point) -> FaithError:
    return FaithError(
        f"The point to {kind} at {point_text(point)} lies on no part of the mask. "
        "Give a voxel inside the object, in the order z, y, x."
    )


def _voxel(point: Point) -> Region:
    return tuple(slice(index, index + 1) for index in point)
