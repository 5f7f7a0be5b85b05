"""The error and the warning that users are meant to read."""


class HisaError(Exception):
    """Bad input or a failed run. The message names the file and the cause."""


class HisaWarning(UserWarning):
    """A result was made, but something about it needs the user's attention."""
