"""The steps that can follow a material's threshold, and lists of them as flags, keywords and controls see them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import zip_longest
from pkgutil import resolve_name
from typing import Any

from napari_faith.steps.step import Option, Step

Steps = tuple[Step, ...]

#: Flags, keywords and controls give the steps in this order. A project may hold them in any, and each more than once.
_LISTED = (
    "parts:DropParts",
    "holes:FillHoles",
    "solid:Solid",
)
STEPS: list[type[Step]] = [resolve_name(f"{__name__}.{name}") for name in _LISTED]


def all_options(*, with_model: bool = True) -> list[Option]:
    return [one for kind in STEPS for one in kind.options() if with_model or not one.needs_model]


def values_of(steps: Steps) -> dict[str, Any]:
    """Return the value of every option by its name. Of several steps of a kind, the last one speaks."""
    return {one.name: one.default for one in all_options()} | {k: v for step in steps for k, v in vars(step).items()}


def with_values(steps: Steps, values: Mapping[str, Any]) -> Steps:
    """Set options in the last step of their kind. A new step takes its usual place, and an idle one goes."""
    changed = list(steps)
    for rank, kind in enumerate(STEPS):
        if own := {one.name: values[one.name] for one in kind.options() if one.name in values}:
            if places := [place for place, step in enumerate(changed) if type(step) is kind]:
                changed[places[-1]] = replace(changed[places[-1]], **own)
            else:
                later = [place for place, step in enumerate(changed) if STEPS.index(type(step)) > rank]
                changed.insert(min(later, default=len(changed)), kind(**own))
    return tuple(step for step in changed if step.values)


def are_in_usual_order(steps: Steps) -> bool:
    """Tell whether flags or keywords can give these steps: one of a kind at most, in the order of the list."""
    return steps == with_values((), values_of(steps))


def acting(steps: Steps) -> Steps:
    """Leave out the steps that cannot change the result."""
    steps = tuple(step for step in steps if step.acts)
    return tuple(step for step, then in zip_longest(steps, steps[1:]) if not (then and type(step) in then.supersedes))


def listed(steps: Steps, kind: type) -> list[tuple[str, Any]]:
    """List the name and value of each option of a kind that is in use: `tuple` for points, and `str` for materials."""
    return [(name, value) for step in steps for name, value in step.values.items() if isinstance(value, kind)]


def converted(steps: Steps, kind: type, convert: Callable[[str, Any], object]) -> Steps:
    """Replace the value of each option of a kind by what `convert` makes of its name and value."""
    changed = (replace(step, **{name: convert(name, old) for name, old in listed((step,), kind)}) for step in steps)
    return tuple(step for step in changed if step.values)


def points_in(steps: Steps) -> list[tuple[str, tuple[int, ...]]]:
    """List each voxel that a step names, after the name of its option."""
    return [(name, point) for name, points in listed(steps, tuple) for point in points]


def keeping_points(steps: Steps, stays: Callable[[tuple[int, ...]], bool] = lambda _: False) -> Steps:
    return converted(steps, tuple, lambda _, points: tuple(filter(stays, points)))
