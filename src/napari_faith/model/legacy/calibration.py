"""The first release read a calibrated file's stored values, and the models that it trained expect those."""

from typing import TYPE_CHECKING

from napari_faith.typing import Sliceable
from napari_faith.volume.arrays import read
from napari_faith.volume.regions import whole

if TYPE_CHECKING:
    from napari_faith.model.core import ModelCore


def values_for(model: "ModelCore", scan: Sliceable) -> Sliceable | None:
    """Return the values that were read in place of a file or its Dask view, if the model was trained on such."""
    is_a_view = hasattr(scan, "reader_name") and scan.reader_name == getattr(scan, "name", None)
    before: Sliceable | None = getattr(getattr(scan, "reader", None) if is_a_view else scan, "before", None)
    if not model.predates_calibration or before is None or not hasattr(before, "read_box"):
        return None
    # One that was trained on calibrated values from another format shows that by its threshold.
    middle = (slice(scan.shape[0] // 2, scan.shape[0] // 2 + 1), *whole(scan.shape)[1:])
    parts = [model.global_mask(read(values, middle)) for values in (before, scan)]
    parts_before, parts_now = (0 < part.sum() < part.size for part in parts)
    return before if parts_before or not parts_now else None
