"""The log that Bruker SkyScan's reconstruction leaves among its slices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_faith.inputs.limits import MAX_HEADER_BYTES
from napari_faith.io.metadata.headers import HeaderFields, read_sections
from napari_faith.io.options import OpenOptions


@dataclass(frozen=True)
class ReconstructionLog:
    path: Path
    prefix: str
    pixel_size: float
    first: int | None
    last: int | None
    width: int | None


def read_logs(files: Sequence[Path]) -> Iterator[ReconstructionLog]:
    for path in files:
        if path.suffix.lower() != ".log" or not _mentions_reconstruction(path):
            continue
        sections = read_sections(path)
        fields = sections.get(("", "reconstruction"), HeaderFields(path))
        size = fields.first_of("Pixel Size (um)", "Pixel Size (µm)")
        if size in fields:
            naming = sections.get(("", "filenameconvention"), HeaderFields(path))
            first, last, width = (
                fields.integer(key) if key in fields else None
                for key in ("First Section", "Last Section", "Result Image Width (pixels)")
            )
            prefix = naming.get("Filename Prefix") or path.stem
            yield ReconstructionLog(path, prefix, fields.reals(size, 1)[0], first, last, width)


def mirror_caveat(folder: Path, options: OpenOptions) -> tuple[str, ...]:
    """Return the caveat that SkyScan's slices may be mirrored, unless the user has given a flip.

    SlicerMorph's importer swaps two axes of such a stack, which mirrors it. No file says which is right.
    """
    caveat = (
        f"The handedness of {folder.name} is a guess: SkyScan's slices, stacked as they are numbered, are probably the "
        "mirror image of the specimen. Give --flip z to turn that round, and check it on a side that you know."
    )
    return () if "flip" in options.given else (caveat,)


def _mentions_reconstruction(path: Path) -> bool:
    """Tell SkyScan's log from others, which may have any size or encoding and must not stop the slices from opening."""
    with path.open("rb") as file:
        return b"[reconstruction]" in file.read(MAX_HEADER_BYTES).replace(b"\0", b"").lower()
