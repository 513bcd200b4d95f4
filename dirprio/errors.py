"""The error that is shown to people, and the one that is given to programs."""

import os


class DirprioError(Exception):
    """A failure whose message is one line that names the cause and, where there is one, the cure."""


def os_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
