"""Finding the scan behind an open mask, for a surface from its grey values."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from napari_faith.errors import FaithError, FromLaterRelease
from napari_faith.gui.state.finished_mask import FinishedMask
from napari_faith.volume import Volume

if TYPE_CHECKING:
    from napari_faith.surface.grey_values import GreyValues

_FROM_THE_VOXELS = "It follows the mask's voxels and not the grey values, as {}."


class MaskOrigin(NamedTuple):
    """The origin of a mask: its file, and the run that `made` it if that was in this window."""

    path: Path | None
    made: FinishedMask | None

    def grey_values(self, mask: Volume, label: int | None) -> tuple["GreyValues | None", str]:
        """Find the grey values behind the mask, or else say why there are none. Call this off the GUI thread."""
        from napari_faith.project.files import read_record
        from napari_faith.run.provenance import Provenance
        from napari_faith.surface.grey_values import GreyValues

        try:
            if self.made:
                provenance = Provenance.of(self.made.record, self.made.path)
                grey = GreyValues.behind(mask, label, provenance, self.made.request.scan.volume)
                return replace(grey, least_placed=0), ""  # however much was painted
            if self.path is None:
                return None, ""
            provenance = Provenance.of(read_record(self.path), self.path)
        except FromLaterRelease as error:
            return None, f"{_FROM_THE_VOXELS.format('its record is from a later release')} {error}"
        except FaithError:
            return None, _FROM_THE_VOXELS.format("no usable model is on record for it")
        try:
            scan = provenance.opened(provenance.scan.get("path") or "")
            if provenance.vouches_for(scan):
                return GreyValues.behind(mask, label, provenance, scan), ""
        except (FaithError, OSError):
            pass
        return None, _FROM_THE_VOXELS.format("its scan has moved or changed")
