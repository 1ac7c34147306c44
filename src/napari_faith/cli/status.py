"""The exit status for an error."""

from napari_faith.errors import FaithError


def exit_status(error: BaseException) -> int:
    """2 for bad input, and 1 if the system failed us."""
    return 2 if isinstance(error, FaithError) and not isinstance(error, OSError) else 1
