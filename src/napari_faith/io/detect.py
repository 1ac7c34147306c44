"""The choice of a reader for a file or folder, by names and first bytes. No format library is imported for it."""

import os
import re
from pathlib import Path
from unicodedata import normalize

from napari_faith.errors import FaithError
from napari_faith.inputs.text import decode

#: Suffix: the module of `napari_faith.io.formats` that reads it.
READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2"), "tiff"),
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), "slice_folder"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nx5"), "hdf5"),
    **dict.fromkeys((".dcm", ".dicom", ".ima"), "dicom"),
    **dict.fromkeys((".nrrd", ".nhdr"), "nrrd"),
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".img", ".img.gz"), "nifti"),
    **dict.fromkeys((".mha", ".mhd"), "metaimage"),
    **dict.fromkeys((".mrc", ".mrc.gz", ".mrc.bz2", ".map", ".map.gz", ".map.bz2"), "mrc"),
    **dict.fromkeys((".rec", ".rec.gz", ".rec.bz2"), "mrc"),
    **dict.fromkeys((".txm", ".txrm"), "txm"),
    **dict.fromkeys((".raw", ".vol", ".zraw", ".bin"), "raw"),
    **dict.fromkeys((".aim", ".isq"), "scanco"),
    ".npy": "npy",
    ".am": "amira",
    ".vgi": "vgi",
    ".pcr": "pcr",
    ".rek": "rek",
    ".dat": "voreen",
}
SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg")
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")

_HEADERS = (".vgi", ".pcr", ".mhd", ".nhdr", ".dat")
_SIGNATURES = (
    (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    (0, (b"\x89HDF\r\n\x1a\n",), "hdf5"),
    (0, (b"NRRD000",), "nrrd"),
    (0, (b"\x93NUMPY",), "npy"),
    (0, (b"# AmiraMesh", b"# Avizo"), "amira"),
    (0, (b"CTDATA-HEADER_V1", b"AIMDATA_V030", b"\x14\0\0\0\x8c\0\0\0"), "scanco"),
    (128, (b"DICM",), "dicom"),
    (208, (b"MAP ",), "mrc"),
)
_MOST_SEARCHED = 2000


class UnknownFormat(FaithError):
    """The file or folder is in no format that is known as a scan."""


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with any compression's (".nii.gz") and without a VMS version (";1")."""
    name = Path(re.sub(r"(?<=\.aim|\.isq);\d+$", "", path.name.lower()))
    return Path(name.stem).suffix + name.suffix if name.suffix in (".gz", ".bz2") else name.suffix


def detect(path: Path) -> tuple[str, Path]:
    """Return the name of the reader's module, and the file or folder to give it."""
    check_finished(path)
    if path.is_dir():
        return _detect_folder(path)
    if not path.is_file() or not path.stat().st_size:
        raise FaithError(f"{path} is empty, or not an ordinary file. Copy or export the scan again.")
    if path.name in ZARR_MARKERS:
        return "omezarr", path.parent
    suffix = suffix_of(path)
    if suffix == ".log" and any(suffix_of(file) in SLICE_SUFFIXES for file in visible_files(path.parent)):
        return "slice_folder", path.parent
    if suffix == ".xtekct":
        if header := sibling(path, ".vgi"):
            return "vgi", header
        raise FaithError(f"{path} describes projections. Open the .vgi file of their reconstruction instead.")
    module = _by_name(path)
    if module == "raw":
        header = _header_of(path)
        return (READERS[suffix_of(header)], header) if header else (signature(path) or "raw", path)
    # A DICOM file's first 128 bytes are free, and may be a TIFF header.
    if module := module if module in ("dicom", "rek") else signature(path) or module:
        return module, path
    raise UnknownFormat(
        f"{path} is not in a format that we read: TIFF, slice folders, Zarr, HDF5, NumPy, DICOM, NRRD, "
        "NIfTI, MetaImage, MRC, Amira, .vgi, .pcr, .rek, .dat, .txm, .aim or .isq. "
        "For bare raw data, give --shape and --dtype."
    )


def check_finished(path: Path) -> None:
    for part in (*path.parts, *path.resolve().parts):
        if part.startswith(".") and part.endswith(".faith-partial"):
            output = part[1:].removesuffix(".faith-partial")
            raise FaithError(
                f"{path} belongs to an unfinished run, so it is not a whole mask. "
                f"Repeat the command that was writing {output}: it will go on where it stopped."
            )


def _by_name(path: Path) -> str | None:
    """Return the reader for a file's suffix. Many programs use .dat, .hdr and .img, so those get a closer look."""
    suffix = suffix_of(path)
    if suffix == ".dat" and "objectfilename" not in _first_text(path):
        return "raw"
    if suffix == ".hdr" and "\0" not in _first_text(path):
        return None
    return "raw" if suffix == ".img" and not sibling(path, ".hdr") else READERS.get(suffix)


def _header_of(data: Path) -> Path | None:
    """Find the header with the stem of a raw file. One that names another file of that stem is not its header."""
    headers = [file for suffix in _HEADERS if (file := sibling(data, suffix)) and _by_name(file) != "raw"]
    texts = {header: _first_text(header) for header in headers}
    naming = [header for header in headers if data.name.casefold() in texts[header]]
    others = {file.name.casefold() for file in visible_files(data.parent) if file.stem == data.stem}
    others -= {header.name.casefold() for header in headers}
    free = [header for header in headers if not any(name in texts[header] for name in others)]
    return next(iter(naming or free), None)


def _first_text(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(2**16)).casefold()


def signature(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(212)
    return next((module for at, marks, module in _SIGNATURES if head.startswith(marks, at)), None)


def sibling(path: Path, suffix: str) -> Path | None:
    """Find the file with the same stem as `path` and this suffix, in any case."""
    return named_in(path.parent, path.stem + suffix)


def named_in(folder: Path, name: str) -> Path | None:
    """Find the file of this name in a folder, matching it exactly or else as Windows or macOS would."""
    files = visible_files(folder)
    wanted = normalize("NFC", name).casefold()
    matches = [file for file in files if normalize("NFC", file.name).casefold() == wanted]
    return next((file for file in matches if file.name == name), matches[0] if matches else None)


def visible_files(folder: Path) -> list[Path]:
    """List the files in a folder, with broken links but without hidden files such as macOS's "._" ones."""
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if not entry.name.startswith(".") and not entry.is_dir()]
    return [folder / name for name in sorted(names)]


def looks_like_dicom(path: Path) -> bool:
    if (suffix := suffix_of(path)) in SLICE_SUFFIXES:
        return False
    return READERS.get(suffix) == "dicom" or (path.is_file() and signature(path) == "dicom")


def _detect_folder(folder: Path) -> tuple[str, Path]:
    if any((folder / marker).is_file() for marker in ZARR_MARKERS):
        return "omezarr", folder
    files = visible_files(folder)
    pictures = sum(suffix_of(file) in SLICE_SUFFIXES for file in files)
    if len(files) > 2 * pictures and any(map(looks_like_dicom, files[:_MOST_SEARCHED])):
        return "dicom", folder
    volumes = [file for file in files if suffix_of(file) not in (*SLICE_SUFFIXES, ".img", ".img.gz")]
    volumes = [file for file in volumes if _by_name(file) not in (None, "raw")]
    if pictures > 1 or (pictures and not volumes):
        return "slice_folder", folder
    if len(volumes) == 1:
        return detect(volumes[0])
    if volumes:
        names = ", ".join(file.name for file in volumes[:10])
        raise FaithError(f"{folder} holds several volumes. Open one of them: {names}.")
    if _has_dicom_below(folder):
        return "dicom", folder
    raise UnknownFormat(
        f"{folder} holds no TIFF, PNG, BMP or DICOM slices, and is not a Zarr. Open the folder of slices."
    )


def _has_dicom_below(folder: Path) -> bool:
    for searched, (parent, subfolders, names) in enumerate(os.walk(folder)):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        if any(looks_like_dicom(Path(parent, name)) for name in names[:5]):
            return True
        if searched > 50:
            break
    return False
