"""Getting at our own files in the source when their modes forbid it."""

import errno
import os
import stat
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
_lending = threading.Lock()


def as_owner(fd: int, owner_bits: int, action: Callable[[], Result]) -> Result:
    """Do something that needs these mode bits on the file behind `fd`, adding them for a moment if we may.

    The kernel checked the caller when it opened the file, and an open file outlasts a chmod; but an
    unprivileged daemon opens the file later, or again. Holding a descriptor instead would take one for every
    read-only file that git has ever written.
    """
    try:
        return action()
    except PermissionError as error:
        if error.errno != errno.EACCES:
            raise
    with _lending:
        status, path = os.fstat(fd), f"/proc/self/fd/{fd}"
        mode = stat.S_IMODE(status.st_mode)
        if status.st_uid != os.geteuid() or mode & owner_bits == owner_bits:
            return action()
        os.chmod(path, mode | owner_bits)
        try:
            return action()
        finally:
            os.chmod(path, mode)
