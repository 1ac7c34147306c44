"""What we raise and warn with."""

import warnings


class FaithError(ValueError):
    """A ValueError for bad input. The message names the cause and the remedy, and is fit to show to a user."""


class WouldOverwrite(FaithError):
    """A refusal that `overwrite` lifts. Whoever offers that in another way, as by a button, shows just the `cause`."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


class FromLaterRelease(FaithError):
    """Stored work has a format version or an entry that this release does not know. It may well be sound."""


class HopelessRun(FaithError):
    """Found only once a run is under way. The same run could never end otherwise, so its work is not kept."""


class WriteError(OSError):
    """The system failed to write a file, as on a full disk. Its message is fit to show, too."""

    def __str__(self) -> str:
        return str(self.strerror)


class FaithWarning(UserWarning):
    """The work goes on, but the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, FaithWarning, stacklevel=2)
