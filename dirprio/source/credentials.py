"""Acting in the source as one of the mount's users. Credentials belong to a thread."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from dirprio.errors import os_error
from dirprio.source import syscalls


class Credentials(NamedTuple):
    uid: int
    gid: int
    groups: tuple[int, ...] | None = None  # None leaves the supplementary groups as they are


class _Thread(threading.local):
    credentials: Credentials | None = None


_thread = _Thread()


def groups_of(pid: int) -> tuple[int, ...] | None:
    """A process's supplementary groups, or None if we cannot see it."""
    try:
        with open(f"/proc/{pid}/status", "rb") as status:
            line = next(line for line in status if line.startswith(b"Groups:"))
    except OSError:
        return None
    return tuple(map(int, line.split()[1:]))


def current() -> Credentials | None:
    """Whom this thread is acting as; None for the daemon itself."""
    return _thread.credentials


@contextmanager
def acting_as(wanted: Credentials | None) -> Iterator[None]:
    """Have the source see these credentials. Without privilege, any but our own user's give EPERM."""
    before = _thread.credentials
    if wanted is None or wanted == before:
        yield
        return
    groups = None if wanted.groups is None else os.getgroups()
    try:
        if wanted.groups is not None:
            syscalls.set_thread_groups(wanted.groups)
        if not syscalls.act_as(wanted.uid, wanted.gid) and wanted.uid != os.geteuid():
            raise os_error(errno.EPERM)
        _thread.credentials = wanted
        yield
    finally:
        _thread.credentials = before
        syscalls.act_as(*(before or (os.geteuid(), os.getegid()))[:2])
        if groups is not None:
            syscalls.set_thread_groups(groups)
