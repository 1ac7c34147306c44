"""Volume Graphics: a .vgi text header beside raw data."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from napari_faith.errors import FaithError, warn
from napari_faith.io.checks import check_file_size, check_shape, damaged
from napari_faith.io.metadata.geometry import RECORD_KEY, ascii_unit, flipped, from_record, make_geometry, record_text
from napari_faith.io.metadata.headers import HeaderFields, data_file, numbers_text, read_sections
from napari_faith.io.options import OpenOptions
from napari_faith.io.voxels.uncompressed import RawArray
from napari_faith.typing import DType, Voxels
from napari_faith.volume import Geometry, Volume

_KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}


def read(path: Path, options: OpenOptions) -> Volume:
    sections = read_sections(path)
    volumes = [owner for owner, section in sections if section == "file1"]
    if not volumes:
        raise damaged(path, "it has no [file1] section, so it is not a Volume Graphics header")
    names = [sections[owner, "file1"].get("Name") or "" for owner in volumes]
    owner = volumes[options.pick_index("series", len(volumes), names)]
    fields = sections[owner, "file1"]
    if (owner, "file2") in sections or (fields.get("FileFormat") or "raw").casefold() != "raw":
        raise FaithError(
            f"{path} describes a stack of files, not one raw volume. Open the folder of slices, "
            "or export the volume as one raw file."
        )
    shape = check_shape(path, fields.integers("Size", 3)[::-1])
    kind = fields.choice("Datatype", _KINDS)
    widths = (32, 64) if kind == "f" else (8, 16, 32)
    dtype = f"<{kind}{fields.choice('BitsPerElement', {str(bits): bits // 8 for bits in widths})}"
    data, offset = data_file(path, fields.text("Name")), fields.integer("SkipHeader", 0)
    check_file_size(data, shape, dtype, offset, source=path.name)

    empty = HeaderFields(path)
    primitives = [o for o, section in sections if section == "geometry" and o.startswith("volumeprimitive")]
    showing = [o for o in primitives if (sections.get((o, "volume"), empty).get("volume") or "").lower() == owner]
    primitive = next(iter(showing or primitives), "")
    placing = sections.get((primitive, "geometry"), empty)
    geometry = Geometry()
    if "resolution" in placing:
        steps = placing.reals("resolution", 1, 3)
        geometry = make_geometry(np.broadcast_to(steps[::-1], 3), placing.get("unit"))
    mirroring = fields if "Mirror" in fields else sections.get((owner, "representation"), empty)
    mirrored = zip("xyz", mirroring.reals("Mirror", 3, 4, default=[0, 0, 0]), strict=False)
    geometry = flipped(geometry, shape, "".join(axis for axis, is_mirrored in mirrored if is_mirrored))
    if _is_moved(placing):
        warn(
            f"{path.name} moves or turns its volume within a VGSTUDIO scene, which we leave out: it is not documented "
            "in what unit. Masks lie on this scan, but not on the other objects of that scene."
        )
    description = sections.get((primitive, "description"), empty).get("text") or ""
    ours = from_record(unquote(description.removeprefix(RECORD_KEY)))
    return Volume(RawArray(data, shape, dtype, offset), ours or geometry, files=(data,), is_mask=bool(ours))


def _is_moved(placing: HeaderFields) -> bool:
    still = {"position": [0.0] * 3, "scale": [1.0] * 3, "rotate": np.eye(3).ravel().tolist()}
    try:
        return any(placing.reals(key, len(usual), default=usual) != usual for key, usual in still.items())
    except FaithError:
        return True


def write(path: Path, slices: Iterator[Voxels], shape: Sequence[int], dtype: DType, geometry: Geometry) -> None:
    data = path.with_suffix(".raw")
    highest = 1
    with data.open("wb") as file:
        for image in slices:
            file.write(image.data)
            highest = max(highest, image.max(where=np.isfinite(image), initial=0).item())
    size = " ".join(str(n) for n in shape[::-1])
    kind, bits = "float" if dtype.kind == "f" else "unsigned integer", 8 * dtype.itemsize
    mirror = " ".join(str(int(along == -1)) for along in np.diagonal(geometry.direction)[::-1])
    lines = [
        "{volume1}",
        "[representation]",
        f"size = {size}",
        f"datatype = {kind}",
        f"datarange = 0 {highest}",
        f"bitsperelement = {bits}",
        "[file1]",
        "SkipHeader = 0",
        "FileFormat = raw",
        f"Size = {size}",
        *([f"Mirror = {mirror}"] if "1" in mirror else []),
        f"Name = {data.name}",
        f"Datatype = {kind}",
        f"datarange = 0 {highest}",
        f"BitsPerElement = {bits}",
        "{volumeprimitive1}",
        "[geometry]",
        "status = visible",
        f"resolution = {numbers_text(geometry.spacing[::-1])}",
        *([f"unit = {ascii_unit(geometry.unit)}"] if geometry.unit else []),
        "[volume]",
        "volume = volume1",
        "[description]",
        # Braces and brackets have a meaning in this format.
        f"text = {RECORD_KEY} {quote(record_text(geometry), safe=',:')}",
    ]
    text = "\r\n".join([*lines, ""])
    path.write_bytes(text.encode("latin-1" if max(map(ord, text)) < 256 else "utf-8"))
