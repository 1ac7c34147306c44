"""From a mask's record back to the scan and the models that decided its voxels, through any clean-ups."""

import os
from dataclasses import dataclass
from pathlib import Path

from napari_faith.errors import FaithError
from napari_faith.inputs.text import shape_text
from napari_faith.io.opening import open_volume
from napari_faith.run.materials import Material, materials_in
from napari_faith.run.output.identity import content_of, identify
from napari_faith.run.output.record import check_record, legend_in, opening_options
from napari_faith.typing import Json, PathLike, Region, Shape, Sliceable
from napari_faith.volume import Volume, as_volume
from napari_faith.volume.regions import corner, extent, shifted

#: The options that choose one of several volumes in a file.
_PICKS = ("channel", "series", "dataset", "time")


@dataclass(frozen=True)
class Provenance:
    """The mask covers `region` of the scan, which the record describes as `scan`."""

    scan: Json
    region: Region
    #: In their order in the label map, where a later one wins.
    materials: tuple[Material, ...]
    #: The numbers of the materials that each value of the mask stands for.
    meanings: dict[int, tuple[int, ...]]
    #: Whether a step has made surface of its own, and has not only dropped parts or filled holes.
    is_reshaped: bool

    @classmethod
    def of(cls, record: Json, name: object) -> "Provenance":
        """`name` is that of the mask."""
        try:
            return cls._from(record, name)
        except FaithError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            raise FaithError(f"The record of {name} is damaged. Segment the scan again with its model.") from None

    @classmethod
    def _from(cls, record: Json, name: object) -> "Provenance":
        check_record(record, name)
        options, values = record["options"], [label.value for label in legend_in(record)]
        z, y, x = region = tuple(slice(int(start), int(stop)) for start, stop in options["roi"])
        is_solid = any(steps.get("solid") for steps in options.get("materials", [options]))
        if record["command"] == "segment":
            depth, height, width = map(int, record["input"]["shape"])
            if min(corner(region)) < 0 or z.stop > depth or y.stop > height or x.stop > width:
                raise ValueError(region)
            content_of(record["input"]), dict(record["input"]["options"])  # raise if they are damaged
            meanings = {value: (number,) for number, value in enumerate(values)}
            return cls(record["input"], region, tuple(materials_in(record)), dict(meanings), is_solid)
        if not record["input_record"]:
            raise FaithError(f"{name} comes from a mask that faith did not segment, so no model is known for it.")
        old = cls._from(record["input_record"], name)
        kept = old.meanings if "materials" in options else {values[0]: old.materials_of(options.get("label"))}
        is_painted = record["input"]["path"] is None
        region = shifted(region, corner(old.region))
        return cls(old.scan, region, old.materials, kept, old.is_reshaped or is_solid or is_painted)

    @property
    def scan_shape(self) -> Shape:
        return tuple(map(int, self.scan["shape"]))

    def materials_of(self, label: int | None) -> tuple[int, ...]:
        """The numbers of those that one value stands for, or all but 0."""
        if label is not None:
            return self.meanings.get(label, ())
        return tuple(sorted({number for numbers in self.meanings.values() for number in numbers}))

    def opened(self, scan: Volume | Sliceable | PathLike) -> Volume:
        """A path is opened as it was for the mask, unless it is of another format."""
        if not isinstance(scan, str | os.PathLike):
            return as_volume(scan)
        was = self.scan.get("path")
        is_alike = isinstance(was, str) and Path(was).suffix.lower() == Path(scan).suffix.lower()
        return open_volume(scan, **(opening_options(self.scan) if is_alike else {}))

    def check_shapes(self, mask: Volume, scan: Volume) -> None:
        if mask.shape != extent(self.region):
            raise FaithError(
                f"The mask is {shape_text(mask.shape)} voxels, but its record is of one with "
                f"{shape_text(extent(self.region))}. Give the mask as it was written, or leave out the scan."
            )
        if scan.shape != self.scan_shape:
            raise FaithError(
                f"The scan does not fit the mask: it is {shape_text(scan.shape)} voxels, and the mask was made from "
                f"one of {shape_text(self.scan_shape)}. {self.advice}"
            )

    def vouches_for(self, scan: Volume) -> bool:
        """Whether its files are those that were segmented, or a copy of them."""
        now = identify(scan)
        picks = ({key: one["options"].get(key) for key in _PICKS} for one in (now, self.scan))
        return bool(scan.files) and content_of(now) == content_of(self.scan) and next(picks) == next(picks)

    @property
    def advice(self) -> str:
        path = self.scan.get("path")
        return "Give the scan that was segmented" + (f", {path}." if isinstance(path, str) else ".")
