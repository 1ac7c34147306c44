"""What we raise and warn with."""


class FaithError(ValueError):
    """Bad input. The message names the cause and the remedy, and is fit to show to a user."""


class FaithWarning(UserWarning):
    """The work goes on, but the user should know."""
