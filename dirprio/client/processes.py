"""Watching a daemon's process from outside."""

import os
import select
import time

_REAPING_SECONDS = 0.1


def wait_until_gone(pid: int) -> None:
    """Wait for a process that need not be our child."""
    if pid == 0:  # in another PID namespace
        return
    try:
        descriptor = os.pidfd_open(pid)
    except ProcessLookupError:
        return
    except OSError:  # before Linux 5.3, or forbidden by a container
        while state_of(pid) not in ("", "Z"):
            time.sleep(0.01)
    else:
        ended = select.poll()
        ended.register(descriptor, select.POLLIN)
        try:
            ended.poll()
        finally:
            os.close(descriptor)
    deadline = time.monotonic() + _REAPING_SECONDS  # its parent may never collect it
    while state_of(pid) == "Z" and time.monotonic() < deadline:
        time.sleep(0.005)


def state_of(pid: int) -> str:
    """The letter that ps shows for its main thread, or "" if there is no such process."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return file.read().rpartition(b") ")[2][:1].decode()
    except OSError:
        return ""
