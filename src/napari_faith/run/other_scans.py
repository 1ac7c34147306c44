"""A model on a scan that it was not trained on: what differs, and matching its grey values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from napari_faith.errors import FaithError
from napari_faith.run.materials import Material
from napari_faith.volume import Volume

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.model.scan_profile import ScanProfile

OTHER_LEVELS = "This scan's grey values differ from those that the model was trained on"


class Comparison:
    """Of models with one scan, which is sampled only if one of them was trained on another."""

    def __init__(self, scan: Volume) -> None:
        self._scan = scan
        self._profile: Callable[[], ScanProfile] = cache(self._measure)

    def differences(self, model: "ModelCore") -> list[str]:
        """In words. That of the grey values begins with `OTHER_LEVELS`."""
        if model.profile is None or self._is_own(model):
            return []
        own, found = model.profile, self._profile()
        warnings = [*filter(None, [own.size_warning(found)])]
        if not own.has_levels_of(found):
            now, then = (", ".join(f"{peak.grey:.5g}" for peak in profile.peaks) for profile in (found, own))
            warnings.append(f"{OTHER_LEVELS}: its materials lie at {now}, and not at {then}.")
        return warnings

    def matched(self, material: Material) -> Material:
        model = material.model
        if model.profile is None:
            raise FaithError(
                "The model does not remember its scan's grey values, so none can be matched. "
                "Train it again. For a plain threshold, run `faith train` with no seeds."
            )
        if self._is_own(model):
            return material
        try:
            return replace(material, model=model.mapped(model.profile.match(self._profile())))
        except FaithError as error:
            raise FaithError(f"{error} Train a model on this scan.") from None

    def _is_own(self, model: "ModelCore") -> bool:
        return model.mends is not None and model.mends.scan.compare(self._scan.array) == "same"

    def _measure(self) -> "ScanProfile":
        from napari_faith.training.inspection.materials import profile_of
        from napari_faith.training.sampling.scan_sample import ScanSample

        return profile_of(ScanSample(self._scan.array).images, self._scan.geometry)


def as_they_expect(materials: Sequence[Material], scan: Volume) -> tuple[list[Material], Volume]:
    """Models from before calibrations were read get the values that they were trained on, and so give their masks."""
    before = [material.model.uncalibrated(scan.array) for material in materials]
    if (first := before[0]) is not None and all(one is not None for one in before):
        return list(materials), replace(scan, array=first)
    return [calibrated(material, scan) for material in materials], scan


def calibrated(material: Material, scan: Volume) -> Material:
    """With such a model taken to the values that we now read."""
    from napari_faith.model.scan_profile import GreyMapping

    if material.model.uncalibrated(scan.array) is None:
        return material
    if (line := getattr(scan.array, "line", None)) is None:
        raise FaithError(
            f"The model of {material.name} was trained on this file's stored values, and we now read its calibrated "
            "ones. It still gives its mask if it is alone in faith segment. For anything else, train it again."
        )
    return replace(material, model=replace(material.model.mapped(GreyMapping(*line)), grey_mapping=None))
