"""The check for unknown entries in stored work. An overlooked one could give another mask than its author got."""

from collections.abc import Iterable
from dataclasses import fields

from napari_faith.errors import FromLaterRelease
from napari_faith.typing import Json


def known_entries(stored: Json, known: Iterable[str], where: str) -> Json:
    """Return `stored`, or refuse it if it has entries beyond `known`. `where` names it, as in "the clean-up"."""
    if unknown := sorted(stored.keys() - set(known)):
        listed = ", ".join(repr(name[:60]) for name in unknown[:10])
        raise FromLaterRelease(
            f"This release does not know {listed} in {where}, and might give another result without it. "
            "Upgrade napari-faith or, if the file is damaged, restore it."
        )
    return stored


def field_names(dataclass: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(dataclass))
