"""DICOM series and multi-frame files, rescaled to Hounsfield units."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.inputs.limits import MAX_SLICE_FILES
from napari_faith.inputs.text import shape_text
from napari_faith.io.checks import damaged
from napari_faith.io.detect import looks_like_dicom, visible_files
from napari_faith.io.formats.dicom.frames import Frame, read_frames
from napari_faith.io.formats.dicom.pixels import StoredBits
from napari_faith.io.formats.dicom.placing import _sorted_slices, is_oriented, place
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.box_reader import BoxReader, Rescaled
from napari_faith.io.voxels.calibrated import Calibrated
from napari_faith.io.voxels.planes import PlaneStack
from napari_faith.typing import Doubles, DType
from napari_faith.volume import Volume


def read(path: Path, options: OpenOptions) -> Volume:
    frames = [frame for file in (_files(path) if path.is_dir() else [path]) for frame in read_frames(file)]
    if not frames:
        raise FaithError(f"{path} holds no grey-value DICOM images. Open the folder of the CT series.")
    if path.is_file() and len(frames) == 1 and _has_similar_names(path):
        warn(f"{path} is one slice. To open its whole series, open the folder.")
    series = _choose(path, _group(frames), options)
    _check_alike(series)
    series = _sorted_slices(path, series, options)
    files = tuple(dict.fromkeys(frame.plane.path for frame in series))
    geometry, caveats = place(path, series, options)
    return Volume(_array(path, series), geometry, files=files, caveats=caveats, is_oriented=is_oriented(series))


def _files(folder: Path) -> list[Path]:
    """List the DICOM files in a folder or, if it has none, those below it, as on a patient's disc."""
    found: list[Path] = []
    for parent, subfolders, _ in os.walk(folder):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        files = [file for file in visible_files(Path(parent)) if file.name.upper() != "DICOMDIR"]
        if len(found) + len(files) > MAX_SLICE_FILES:
            raise FaithError(f"{folder} holds more than {MAX_SLICE_FILES:,} files, which is the limit.")
        here = [file for file in files if looks_like_dicom(file)]
        patterns = {_name_pattern(file) for file in here}
        for file in sorted(set(files) - set(here)):
            if _name_pattern(file) in patterns and any(map(str.isdigit, file.name)):
                raise damaged(file, "it is named like the slices beside it, but is not DICOM")
        found += here
        if here and Path(parent) == folder:
            break
    return found


def _name_pattern(file: Path) -> str:
    return "".join(letter for letter in file.name.casefold() if not letter.isdigit())


def _has_similar_names(file: Path) -> bool:
    return any(other != file and _name_pattern(other) == _name_pattern(file) for other in visible_files(file.parent))


def _group(frames: Sequence[Frame]) -> list[list[Frame]]:
    """Group frames by series and orientation, since reformats and localizers often share their slices' series."""
    groups: dict[tuple[str, bool], list[list[Frame]]] = defaultdict(list)
    # The same image, copied twice, counts once.
    for frame in {(f.series, f.identity, f.position, f.order): f for f in frames}.values():
        similar = groups[frame.series, frame.is_localizer]
        for group in similar:
            # A slice that has lost its orientation still belongs to its series.
            orientation = next(filter(None, (other.orientation for other in group)), None)
            if not (orientation and frame.orientation) or math.dist(orientation, frame.orientation) < 0.01:
                group.append(frame)
                break
        else:
            similar.append([frame])
    found = [group for similar in groups.values() for group in similar]
    return sorted(found, key=lambda group: (group[0].series_number or 0, -len(group), group[0].series))


def _describe(series: Sequence[Frame]) -> str:
    name = series[0].description or ("localizer" if series[0].is_localizer else "no description")
    return f"{name}, {shape_text((len(series), *series[0].shape))}"


def _choose(path: Path, groups: list[list[Frame]], options: OpenOptions) -> list[Frame]:
    volumes = [group for group in groups if len(group) > 1 and not group[0].is_localizer]
    if not volumes and len(groups) > 1 and len({(g[0].orientation, g[0].shape) for g in groups}) == 1:
        # Some exporters give every slice a series of its own.
        groups = volumes = [[frame for group in groups for frame in group]]
    volumes = volumes or [group for group in groups if not group[0].is_localizer] or groups
    numbers = [group[0].series_number for group in volumes]
    distinct = None not in numbers and len(set(numbers)) == len(numbers)
    keyed = dict(zip(numbers if distinct else range(len(volumes)), volumes, strict=True))
    wanted = options.take("series")
    named = [group for group in volumes if wanted in (group[0].series, group[0].description)]
    if wanted and len(named) == 1:
        return named[0]
    chosen = keyed[options.pick("series", {key: _describe(group) for key, group in keyed.items()})]
    if wanted is None and (others := sum(len(group) for group in groups if group is not chosen)):
        warn(f"Opened the series in {path} ({_describe(chosen)}), and left out {others} localizer or other image(s).")
    return chosen


def _check_alike(series: Sequence[Frame]) -> None:
    shape, stored = Counter((frame.shape, frame.stored) for frame in series).most_common(1)[0][0]
    spacing = Counter(frame.pixel_spacing for frame in series).most_common(1)[0][0]
    for frame in series:
        if (frame.shape, frame.stored) != (shape, stored):
            found, usual = f"{shape_text(frame.shape)} pixels of {frame.stored}", f"{shape_text(shape)} of {stored}"
        elif spacing and frame.pixel_spacing and math.dist(spacing, frame.pixel_spacing) > 1e-3 * max(spacing):
            found, usual = f"a pixel spacing of {frame.pixel_spacing}", str(spacing)
        else:
            continue
        raise FaithError(
            f"{frame.plane.path} has {found}, unlike the rest of its series with {usual}. "
            "Replace it, or move it out of the folder."
        )


def _array(path: Path, series: Sequence[Frame]) -> BoxReader:
    stored, bits = series[0].stored, max(frame.bits for frame in series)
    array: BoxReader = PlaneStack(path, [frame.plane for frame in series], series[0].shape, stored)
    if stored.kind != "f" and bits < 8 * stored.itemsize:
        array = StoredBits(array, bits)
    slopes, intercepts = np.array([(frame.slope, frame.intercept) for frame in series]).T
    rescaled = array
    if (slopes != 1).any() or intercepts.any():
        rescaled = Rescaled(array, slopes, intercepts, _rescaled_type(stored, bits, slopes, intercepts))
    if not (tables := [frame.table for frame in series if frame.table]):
        return rescaled
    if lacking := [frame.plane.path for frame in series if not frame.table]:
        raise damaged(lacking[0], "it lacks the Modality LUT that the rest of its series has")
    return Calibrated(array, tables, rescaled)


def _rescaled_type(stored: DType, bits: int, slopes: Doubles, intercepts: Doubles) -> type:
    """Return the smallest type that holds every rescaled value that the stored bits could give."""
    if stored.kind != "f" and not (slopes % 1).any() and not (intercepts % 1).any():
        low = -(2 ** (bits - 1)) if stored.kind == "i" else 0
        ends = np.outer([float(low), float(low + 2**bits - 1)], slopes) + intercepts
        for whole in (np.int16, np.int32):
            if np.iinfo(whole).min <= ends.min() and ends.max() <= np.iinfo(whole).max:
                return whole
    return np.float32 if stored.itemsize <= 2 or stored == np.float32 else np.float64
