"""Watching a daemon's process from outside."""

import math
import os
import time

_POLL_SECONDS = 0.005


def wait_until_gone(pid: int, seconds: float = math.inf, reaping_seconds: float = 0.1) -> bool:
    """Wait for a process that need not be our child. False if some thread of it is still there."""
    if pid == 0:  # in another PID namespace
        return True
    deadline = time.monotonic() + seconds
    while not _has_exited(pid):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    deadline = time.monotonic() + reaping_seconds  # its parent may never collect it
    while state_of(pid) == "Z" and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return True


def state_of(pid: int) -> str:
    """The letter that ps shows for its main thread, or "" if there is no such process."""
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            return file.read().rpartition(b") ")[2][:1].decode()
    except OSError:
        return ""


def name_of(pid: int) -> str:
    try:
        with open(f"/proc/{pid}/comm", "rb") as file:
            return os.fsdecode(file.read().rstrip(b"\n"))
    except OSError:
        return ""


def _has_exited(pid: int) -> bool:
    """The main thread is a zombie from its own end on, while others may still hold the process's files."""
    try:
        return state_of(pid) in ("", "Z") and len(os.listdir(f"/proc/{pid}/task")) <= 1
    except OSError:
        return True
