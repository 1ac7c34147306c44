"""What a DICOM file says about each of its frames."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pydicom

from napari_faith.inputs.limits import MAX_SLICE_FILES
from napari_faith.io.checks import check_shape, damaged, reading, truncated
from napari_faith.io.formats.dicom.pixels import frame_planes
from napari_faith.io.voxels.planes import Plane
from napari_faith.typing import Doubles, DType

Numbers = tuple[float, ...]

_CT_CLASSES = ("1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.2.1", "1.2.840.10008.5.1.4.1.1.2.2")


@dataclass(frozen=True)
class ModalityTable:
    """A Modality LUT: 16-bit `values` for the stored ones from `first` up. Those beyond an end get the value there."""

    first: int
    values: bytes

    def __call__(self, stored: Doubles) -> Doubles:
        values = np.frombuffer(self.values, "<u2")
        return np.asarray(np.interp(stored, self.first + np.arange(len(values)), values))


@dataclass(frozen=True)
class Frame:
    """One slice of a DICOM file. Positions and directions are in DICOM's own x, y, z order."""

    plane: Plane
    shape: tuple[int, ...]
    stored: DType
    bits: int
    identity: str
    series: str
    series_number: int | None
    description: str
    is_localizer: bool
    order: tuple[float, int]
    position: Numbers | None
    orientation: Numbers | None
    pixel_spacing: Numbers | None
    slice_spacing: float | None
    slope: float
    intercept: float
    table: ModalityTable | None


def read_frames(path: Path) -> list[Frame]:
    """Read the frames of a DICOM file. A report, a directory or a colour picture has none."""
    with reading(path), warnings.catch_warnings(), path.open("rb") as file:
        # pydicom remarks on every value that bends the standard, as most scanners' do.
        warnings.filterwarnings("ignore", module="pydicom")
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True, defer_size=2**20)
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if not all(header.get(name) for name in ("Rows", "Columns", "BitsAllocated")):
            if kind is None or kind in _CT_CLASSES or "Image Storage" in getattr(kind, "name", ""):
                raise truncated(path)
            return []
        if header.get("SamplesPerPixel", 1) != 1 or header.BitsAllocated not in (8, 16, 32, 64):
            return []
        count = int(header.get("NumberOfFrames") or 1)
        shape = check_shape(path, (count, header.Rows, header.Columns))[1:]
        if count > MAX_SLICE_FILES:
            raise damaged(path, f"it claims {count:,} frames, and the limit is {MAX_SLICE_FILES:,}")
        planes, stored = frame_planes(path, file, header, count)
        shared = list(header.get("SharedFunctionalGroupsSequence") or ())[:1]
        each = header.get("PerFrameFunctionalGroupsSequence") or ()
        return [
            _frame(header, [*each[index : index + 1], *shared], plane, shape, stored, index, count)
            for index, plane in enumerate(planes)
        ]


def _frame(
    header: pydicom.Dataset,
    groups: list[pydicom.Dataset],
    plane: Plane,
    shape: tuple[int, ...],
    stored: DType,
    index: int,
    count: int,
) -> Frame:
    def numbers(name: str, length: int, sequence: str = "") -> Numbers | None:
        nested = [item for group in groups if sequence for item in group.get(sequence) or ()]
        return next(filter(None, (_numbers(owner, name, length) for owner in (*nested, header))), None)

    def number(name: str, sequence: str = "") -> float | None:
        return (numbers(name, 1, sequence) or (None,))[0]

    position = numbers("ImagePositionPatient", 3, "PlanePositionSequence")
    orientation = numbers("ImageOrientationPatient", 6, "PlaneOrientationSequence")
    if orientation and not 0.9 < np.linalg.norm(np.cross(orientation[:3], orientation[3:])) < 1.1:
        orientation = None
    measures, transformation = "PixelMeasuresSequence", "PixelValueTransformationSequence"
    slice_spacing = number("SpacingBetweenSlices", measures) or number("SliceThickness", measures)
    if position and count > 1 and not any("PlanePositionSequence" in group for group in groups):
        # Such a file places only its first frame.
        offsets = numbers("GridFrameOffsetVector", count)
        distance = offsets[index] - offsets[0] if offsets else index * (slice_spacing or 1)
        normal = np.cross(orientation[:3], orientation[3:]) if orientation else np.array([0, 0, 1])
        position = tuple(position + distance * normal)
    series_number = number("SeriesNumber")
    return Frame(
        plane=plane,
        shape=shape,
        stored=np.dtype(stored.name),
        bits=min(int(header.get("BitsStored") or 64), 8 * stored.itemsize),
        identity=f"{header.get('SOPInstanceUID') or plane.path}/{index}",
        series=str(header.get("SeriesInstanceUID") or ""),
        series_number=None if series_number is None else int(series_number),
        description=" ".join(str(header.get("SeriesDescription") or "").split()),
        is_localizer="LOCALIZER" in (header.get("ImageType") or ()),
        order=(number("InstanceNumber") or 0, index),
        position=position,
        orientation=orientation,
        pixel_spacing=numbers("PixelSpacing", 2, measures) or numbers("ImagerPixelSpacing", 2),
        slice_spacing=abs(slice_spacing) if slice_spacing else None,
        slope=number("RescaleSlope", transformation) or 1.0,
        intercept=number("RescaleIntercept", transformation) or 0.0,
        table=_table(plane.path, header, stored),
    )


def _table(path: Path, header: pydicom.Dataset, stored: DType) -> ModalityTable | None:
    if not (items := header.get("ModalityLUTSequence")):
        return None
    (count, first, _), data = items[0].LUTDescriptor, items[0].LUTData
    count, order = count % 2**16 or 2**16, "<" if header.original_encoding[1] else ">"
    if isinstance(data, bytes):
        data = np.frombuffer(data, f"{order}u2" if len(data) >= 2 * count else "u1")
    if np.size(data) < count or stored.kind == "f" or stored.itemsize > 2:
        raise damaged(path, "its Modality LUT does not fit its pixels")
    first = (first + 2**15) % 2**16 - 2**15 if stored.kind == "i" else first % 2**16
    return _interned(ModalityTable(first, np.atleast_1d(data)[:count].astype("<u2").tobytes()))


@lru_cache(4)
def _interned(table: ModalityTable) -> ModalityTable:
    """Return one shared copy of equal tables, since thousands of slices repeat the same."""
    return table


def _numbers(owner: pydicom.Dataset, name: str, length: int) -> Numbers | None:
    if name not in owner:
        return None
    # pydicom cannot convert decimal commas, so the bytes are read before it tries.
    value = owner.get_item(name).value
    if isinstance(value, bytes):
        value = [word for word in value.decode("latin-1").replace(",", ".").strip("\0 ").split("\\") if word.strip()]
    if value is None or (isinstance(value, str) and not value):
        return None
    found = tuple(float(entry) for entry in np.atleast_1d(value))
    return found if len(found) == length and np.isfinite(found).all() else None
