"""Features describe a voxel's window. This package names them, and holds the kernels that compute them."""

from collections.abc import Iterable

from napari_faith.errors import FaithError
from napari_faith.features.catalogue import BUILT_IN, INNER
from napari_faith.features.custom import CustomFeature, register_feature, registered

__all__ = ["CustomFeature", "custom_among", "describe", "feature_names", "register_feature"]


def feature_names() -> tuple[str, ...]:
    return (*BUILT_IN, *registered())


def describe(name: str) -> str:
    """Return what a feature measures, in plain words."""
    feature = BUILT_IN.get(name) or registered().get(name)
    return feature.words if feature else name


def custom_among(names: Iterable[str]) -> dict[str, CustomFeature]:
    """Return the registered features among `names`, all of which must be known."""
    wanted = [name for name in names if name not in BUILT_IN]
    known = registered() if wanted else {}
    if missing := [name for name in wanted if name not in known]:
        offered = ", ".join(name for name in feature_names() if not name.startswith(INNER))
        raise FaithError(
            f"Unknown feature {', '.join(map(repr, missing))}. The features are: {offered}; one of the window "
            f"may have {INNER} before it. Register your own with register_feature, or load its file with --import."
        )
    return {name: known[name] for name in wanted}
