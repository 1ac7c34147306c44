"""The user's options for opening a file, and the choice among the volumes in it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_faith.errors import FaithError

_PLURALS = {"channel": "channels", "series": "series", "dataset": "datasets", "time": "time points"}
_MOST_LISTED = 30


class ChoiceNeeded(FaithError):
    """The file holds several volumes. `choices` maps each value of the `option` to a description."""

    def __init__(self, message: str, option: str = "", choices: Mapping[Any, str] | None = None) -> None:
        super().__init__(message)
        self.option, self.choices = option, dict(choices or {})


class OpenOptions:
    """The keyword arguments of `open_volume`. One that no reader takes is an error, never ignored."""

    def __init__(self, path: Path, given: Mapping[str, Any]) -> None:
        self.path = path
        self.given = {name: value for name, value in given.items() if value is not None}
        self._untaken = set(self.given)

    def take(self, name: str) -> Any:
        self._untaken.discard(name)
        return self.given.get(name)

    def pick(self, name: str, choices: Mapping[Any, str], *, default: Any = None) -> Any:
        """Return the key of `choices` that the option `name` gives, by itself or by its description."""
        wanted = self.take(name)
        if wanted is None and (default is not None or len(choices) == 1):
            return next(iter(choices)) if default is None else default
        lines = [f"\n  {key}: {text}" if text else f"\n  {key}" for key, text in choices.items()]
        listing = "".join(lines[:_MOST_LISTED])
        if len(lines) > _MOST_LISTED:
            listing += f"\n  ...{lines[-1]}"
        how = f"Pick one with --{name} ({name}= in Python):{listing}"
        if wanted is None:
            raise ChoiceNeeded(f"{self.path} holds {len(choices)} {_PLURALS[name]}. {how}", name, choices)
        word = str(wanted).strip("/")
        matches = [key for key in choices if str(key).strip("/") == word]
        matches = matches or [key for key, text in choices.items() if text and text == word]
        if len(matches) != 1:
            raise FaithError(f"{self.path} has no {name} {wanted!r}. {how}")
        return matches[0]

    def pick_index(self, name: str, count: int, labels: Sequence[str] = ()) -> int:
        return int(self.pick(name, dict(enumerate(labels if len(labels) == count else [""] * count))))

    def check_all_taken(self) -> None:
        for name in sorted(self._untaken):
            if name not in _PLURALS:
                raise FaithError(f"{self.path} describes its own layout. Leave out {name}, which is for bare raw data.")
            if str(self.given[name]) != "0":
                raise FaithError(f"{self.path} has no {_PLURALS[name]} to pick from. Leave out {name}.")
