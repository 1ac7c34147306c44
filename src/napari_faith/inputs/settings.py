"""The settings of training: each default, limit and help text stands here once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import TypeVar

from napari_faith.errors import FaithError
from napari_faith.inputs.boxes import Box, parse_box
from napari_faith.inputs.values import number, positive, share, switch, window_size

METHODS = ("guided", "paper")

T = TypeVar("T")


def _setting(default: T, text: str) -> T:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class Settings:
    """The user's choices for training, checked and normalised so that equal choices compare and hash equal."""

    threshold: float = field(metadata={"help": "The global threshold, in the scan's own grey values."})
    size: int | None = _setting(
        None,
        "K, the odd width in voxels of the window around each voxel. By default it follows from the seeds.",
    )
    method: str = _setting(
        "guided",
        "guided holds the threshold still away from the seeds; paper is Lang and Sauer's published fit.",
    )
    features: tuple[str, ...] | None = _setting(
        None, "What the model may look at in a window. By default the method chooses."
    )
    dark: bool = _setting(False, "Segment what is darker than the threshold, such as pores and cracks.")
    generosity: float = _setting(0.0, "From -1 (cautious) to 1 (generous). A higher value only adds voxels.")
    snap: bool = _setting(True, "Move a seed that just misses a thin structure onto it (guided method only).")
    lam: float | None = _setting(None, "λ, the strength of the penalty on the weights. By default it is chosen.")
    mu: float | None = _setting(
        None, "μ, between 0 and 1: the share of the penalty that drops features. By default it is chosen."
    )
    boxes: tuple[Box, ...] = _setting((), "Adapt the threshold only inside these boxes.")
    reach: float | None = _setting(None, "Adapt the threshold only within this many voxels of a seed.")

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise FaithError(f"The method must be {' or '.join(METHODS)}, not {self.method!r}.")
        checked = {
            "threshold": number("The threshold", self.threshold),
            "size": None if self.size is None else window_size(self.size),
            "features": None if self.features is None else _names(self.features),
            "dark": switch("dark", self.dark),
            "snap": switch("snap", self.snap),
            "generosity": number("The generosity", self.generosity),
            "lam": None if self.lam is None else positive("λ (lam)", self.lam),
            "mu": None if self.mu is None else share("μ (mu)", self.mu),
            "boxes": _boxes(self.boxes),
            "reach": None if self.reach is None else positive("The reach", self.reach),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if abs(self.generosity) > 1:
            raise FaithError(f"The generosity must lie between -1 and 1, not {self.generosity:g}.")


HELP: dict[str, str] = {setting.name: setting.metadata["help"] for setting in fields(Settings)}


def _names(features: str | Iterable[str]) -> tuple[str, ...]:
    names = features.split(",") if isinstance(features, str) else list(features)
    if not all(isinstance(name, str) for name in names):
        raise FaithError("Features are chosen by name. Give a function a name with register_feature first.")
    if not (unique := tuple(dict.fromkeys(name.strip() for name in names if name.strip()))):
        raise FaithError("The list of features is empty. Name at least one, or leave the choice to the method.")
    return unique


def _boxes(boxes: Iterable[object] | None) -> tuple[Box, ...]:
    """Parse boxes, cutting off the fractions that corners from a drawing have."""
    listed = [boxes] if isinstance(boxes, str) else () if boxes is None else boxes
    return tuple(parse_box(box, cut_fractions=True) for box in listed)
