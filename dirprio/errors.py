"""The error that is shown to people."""


class DirprioError(Exception):
    """A failure whose message is one line that names the cause and, where there is one, the cure."""
