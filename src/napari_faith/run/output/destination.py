"""A result is checked against its place here, and moved there so that no kill can lose it or the old one."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from napari_faith.errors import FaithError, WriteError
from napari_faith.io.checks import already_exists
from napari_faith.io.metadata.mask_record import find_record, is_zarr, record_beside
from napari_faith.run.output.identity import LITTER
from napari_faith.system.atomic import explaining_a_full_disk, remove, rename

_ZARR_FILE = re.compile(r"(\d+/)?zarr\.json|\d+/c/\d+/\d+/\d+")


def located(path: object, what: str) -> Path:
    """Make a path absolute, and check that its folder exists. A last link is not followed: its name sets the format."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise FaithError(f"The {what} must be a path, not {path!r}.")
    given = Path(path).expanduser()
    place = given.resolve() if given.name in ("", "..") else given.parent.resolve() / given.name
    if not place.name or not os.path.isdir(place.parent):  # noqa: PTH112 (Path.is_dir can raise)
        raise FaithError(f"The folder {place.parent} for the {what} does not exist. Create it first.")
    return place


def refuse_overlap(outputs: Iterable[Path], inputs: Sequence[Path]) -> None:
    """Refuse outputs that would harm an input, by what the system says they are, which links and case cannot hide."""

    def key(path: Path) -> object:
        try:
            status = path.stat()
        except OSError:
            return None
        return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()

    read = {key(path) for path in inputs} - {None}
    homes = {path.parent for path in inputs} | {path.resolve().parent for path in inputs}
    above = {key(folder) for home in homes for folder in (home.resolve(), *home.resolve().parents)} - {None}
    for output in outputs:
        if key(output) in read:
            relation = "is"
        elif key(output) in above:
            relation = "contains"
        elif any(key(folder) in read for folder in output.parents):
            relation = "lies inside"
        else:
            continue
        raise FaithError(f"The output {output} {relation} the input. Choose another name or folder.")


def checked_picture(picture: object, mask: Path) -> Path:
    path = located(picture, "picture")
    if path.suffix.lower() != ".png" or os.path.isdir(path):  # noqa: PTH112
        raise FaithError(f"The picture must be a file whose name ends in .png, not {path.name}.")
    if mask in path.parents:
        raise FaithError(f"The picture {path} would lie inside the mask. Put it beside the mask.")
    try:
        with explaining_a_full_disk(path):
            tempfile.TemporaryFile(dir=path.parent).close()
    except WriteError:
        raise
    except OSError as error:
        raise FaithError(f"Cannot write in {path.parent}: {error.strerror}. Choose another folder.") from None
    return path


def is_litter(name: str) -> bool:
    """Tell whether a file browser left a file. macOS keeps a "._" twin of each on disks that are not its own."""
    return name in LITTER or name.startswith("._")


def listing(folder: Path, *, with_twins: bool = False) -> str:
    """Hash the names in a folder of slices, which shows later that it holds nothing else."""
    names = sorted(entry.name for entry in folder.iterdir() if entry.name not in LITTER)
    kept = [name for name in names if with_twins or not is_litter(name)]
    return hashlib.sha256(json.dumps(kept).encode()).hexdigest()[:32]


def holds_only_a_mask(folder: Path) -> bool:
    if (record := find_record(folder)) is None:
        return False
    if is_zarr(folder):
        files = (Path(home, name) for home, _, names in os.walk(folder) for name in names if not is_litter(name))
        return all(_ZARR_FILE.fullmatch(file.relative_to(folder).as_posix()) for file in files)
    return record.get("listing") in (listing(folder), listing(folder, with_twins=True))  # as the first ones have it


def files_under(path: Path) -> Iterable[Path]:
    return (file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


@dataclass(frozen=True)
class Destination:
    path: Path
    #: Everything that makes up the result, with the one that users open last.
    parts: tuple[Path, ...]

    @classmethod
    def of(cls, output: object, shape: tuple[int, ...]) -> "Destination":
        path = located(output, "output")
        if any(part.endswith(".faith-partial") for part in path.parts):
            raise FaithError(f"{path} is a name kept for unfinished runs. Choose another.")
        if is_zarr(path):
            return cls(path, (path,))
        from napari_faith.io.writing import check_output, output_paths

        check_output(path, shape)
        return cls(path, (record_beside(path), *output_paths(path)))

    def check_free(self, *, overwrite: bool) -> None:
        for part in self.parts:
            if not os.path.lexists(part):
                continue
            if part.is_dir():
                may_be_folder = part == self.path and (is_zarr(part) or not part.suffix)
                if may_be_folder and all(is_litter(entry.name) for entry in part.iterdir()):
                    continue
                if not holds_only_a_mask(part):
                    raise FaithError(
                        f"{part} exists, and is a folder that holds something other than a mask from faith. "
                        "It is never overwritten: choose another name, or delete it yourself."
                    )
            elif not part.is_file() and not part.is_symlink():
                raise FaithError(f"{part} is a device or a pipe. Choose the name of a file.")
            if not overwrite and part != record_beside(self.path):
                raise already_exists(part)

    def move_in(self, new: Path, old: Path) -> None:
        """Move the parts here from the folder `new`, and those that they replace to the folder `old`.

        The last part leaves first and arrives last, so nothing ever opens as a mix of the two results. A lone file is
        replaced in one step instead. Its old record leaves before that, and its new one arrives after it.
        """
        present = [part for part in reversed(self.parts) if os.path.lexists(part)]
        if present:
            _flush(new)
        last = self.parts[-1]
        in_one_step = last.is_file() and (new / last.name).is_file() and len(self.parts) <= 2
        old.mkdir(exist_ok=True)
        for part in present[in_one_step:]:
            remove(old / part.name)
            rename(part, old / part.name)
        for part in reversed(self.parts) if in_one_step else self.parts:
            rename(new / part.name, part)

    def has_arrived(self, new: Path) -> bool:
        """Tell whether the result is in its place, after which there is no way back."""
        return not os.path.lexists(new / self.parts[-1].name)

    def move_in_the_rest(self, new: Path) -> None:
        """End a `move_in` that was stopped after the result had arrived."""
        for part in self.parts:
            if os.path.lexists(new / part.name) and self.path.exists():
                rename(new / part.name, part)

    def move_back(self, new: Path, old: Path) -> None:
        """Undo a `move_in` that was stopped before that."""
        for part in self.parts:
            if os.path.lexists(part) and not os.path.lexists(new / part.name):
                rename(part, new / part.name)
            if os.path.lexists(old / part.name) and not os.path.lexists(part):
                rename(old / part.name, part)


def _flush(folder: Path) -> None:
    """Get a new result from the cache onto the disk, which must be done before an old one goes."""
    for path in files_under(folder):
        with suppress(PermissionError), path.open("r+b") as file:
            os.fsync(file.fileno())
