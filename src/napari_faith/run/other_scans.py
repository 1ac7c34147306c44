"""A model may meet a scan that it was not trained on, whose clicks, grey values and voxels are not its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from napari_faith.errors import FaithError
from napari_faith.project import Material
from napari_faith.steps import keeping_points
from napari_faith.typing import Sliceable
from napari_faith.volume import Volume

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.model.scan_profile import ScanProfile

OTHER_LEVELS = "This scan's grey values differ from those that the model was trained on"
OBJECTS_LEFT_OUT = "The objects to keep and to drop were clicked on another scan, so those clicks are left out."
MAYBE_ANOTHER_SCAN = (
    "The clicks apply here as if this were the scan that was clicked, but they know that only by voxels of one grey "
    "value. To be sure, train again on the scan that was clicked, and save that."
)


class Comparison:
    """A comparison of models with one scan samples that only if one of them was trained on another."""

    def __init__(self, scan: Volume) -> None:
        self._scan = scan
        self._profile: Callable[[], ScanProfile] = cache(self._measure)

    def differences(self, model: "ModelCore") -> list[str]:
        """Put each difference in words. That of the grey values begins with `OTHER_LEVELS`."""
        if model.profile is None or self._is_own(model):
            return []
        own, found = model.profile, self._profile()
        warnings = [*filter(None, [own.size_warning(found)])]
        if not own.has_levels_of(found):
            now, then = (", ".join(f"{peak.grey:.5g}" for peak in profile.peaks) for profile in (found, own))
            warnings.append(f"{OTHER_LEVELS}: its materials lie at {now}, and not at {then}.")
        return warnings

    def matched(self, material: Material) -> Material:
        model = material.trained
        if model.profile is None:
            raise FaithError(
                "The model does not remember its scan's grey values, so none can be matched. "
                "Train it again. For a plain threshold, run `faith train` with no seeds."
            )
        if self._is_own(model):
            return material
        try:
            model = model.mapped(model.profile.match(self._profile()))
        except FaithError as error:
            raise FaithError(f"{error} Train a model on this scan.") from None
        return replace(material, settings=model.settings, model=model)

    def _is_own(self, model: "ModelCore") -> bool:
        return model.corrections is not None and model.corrections.scan.compare(self._scan.array) == "same"

    def _measure(self) -> "ScanProfile":
        from napari_faith.training.inspection.materials import profile_of
        from napari_faith.training.sampling.scan_sample import ScanSample

        return profile_of(ScanSample(self._scan.array).images, self._scan.geometry)


def for_scan(material: Material, scan: Sliceable) -> tuple[Material, tuple[str, ...]]:
    """Leave out what was clicked on another scan, and give the notes that the user should read about that."""
    model = material.trained
    signatures = model.corrections and model.corrections.scan, material.clicked_on
    seeds, objects = (signature and signature.compare(scan) for signature in signatures)
    material = replace(material, model=(model := model.without_corrections if seeds == "other" else model))
    if objects == "other" or (objects == "unsure" and seeds == "other"):
        return replace(material, steps=keeping_points(material.steps), clicked_on=None), (
            *model.notes,
            OBJECTS_LEFT_OUT,
        )
    is_unsure = seeds == "unsure" or (objects == "unsure" and seeds is None)
    return material, (*model.notes, *[MAYBE_ANOTHER_SCAN] * is_unsure)
