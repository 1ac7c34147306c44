"""A step is a frozen dataclass whose fields are its options. Each gives a flag, a keyword, a control and an entry.

This module and those of the steps import nothing heavy until they are used, so that `faith --help` answers at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from napari_faith.inputs.limits import MAX_VOXELS
from napari_faith.inputs.values import in_range, switch, whole_number

if TYPE_CHECKING:
    from napari_faith.engine.fields import Field
    from napari_faith.engine.planning import Engine

T = TypeVar("T")


class Option(NamedTuple):
    """An option's default says its kind: False is a switch, 0 a count of voxels, 0.0 a number, "" a material's name.

    The kind of () is voxels of the scan that lie on the mask. Every default means that the option is off.
    """

    name: str
    default: Any
    #: What stands beside its control, and a sentence for its flag, its keyword and its tooltip.
    label: str
    help: str
    #: What a message about a wrong value calls it, if not by its name.
    title: str
    most: int
    #: Whether it has a meaning only where a model makes the mask, and so not in `clean`.
    needs_model: bool

    def checked(self, value: Any) -> object:
        if isinstance(self.default, bool):
            return switch(self.name, value)
        if isinstance(self.default, int):
            return whole_number(f"{self.title or self.name}, in voxels,", value, 0, self.most)
        if isinstance(self.default, float):
            return in_range(self.title or self.name, value, 0, self.most)
        if isinstance(self.default, str):
            from napari_faith.inputs.labels import checked_name

            return "" if value == "" else checked_name(value)
        from napari_faith.inputs.points import object_points

        return object_points(self.name, value)


def option(
    default: T, label: str, text: str, *, title: str = "", most: int = MAX_VOXELS, needs_model: bool = False
) -> T:
    """Declare a field of a step. Its name is that of the flag and the keyword, so no other step may have it."""
    return field(default=default, metadata={"option": (label, text, title, most, needs_model)})


class Context(NamedTuple):
    """What a step may use beside its own mask."""

    engine: "Engine"
    #: The mask of the global threshold alone. In `clean` it is the mask as it came.
    global_mask: "Field"
    #: Gives the finished mask of another material, by its name.
    material: Callable[[str], "Field"]


@dataclass(frozen=True)
class Step:
    """A step makes a new field from a material's mask. Its options are checked when it is made."""

    #: The kinds of step that change nothing if they come just before this one.
    supersedes: ClassVar[tuple[type["Step"], ...]] = ()
    #: Whether it may make surface that no grey value explains. One that flips whole components does not.
    reshapes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for one in self.options():
            if (value := getattr(self, one.name)) is not one.default:
                object.__setattr__(self, one.name, one.checked(value))

    @classmethod
    def options(cls) -> list[Option]:
        return [Option(one.name, one.default, *one.metadata["option"]) for one in fields(cls)]

    @property
    def values(self) -> dict[str, Any]:
        """The options that are not off, by their names."""
        return {name: value for name, value in vars(self).items() if value}

    @property
    def acts(self) -> bool:
        """Whether the step can change a mask."""
        return bool(self.values)

    def build(self, mask: "Field", context: Context) -> "Field":
        """Plan the result with the context's engine. It may hold bits, labels or floats."""
        raise NotImplementedError
