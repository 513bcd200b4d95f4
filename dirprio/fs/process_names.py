"""The names of the processes behind requests. FUSE gives a thread's id, or 0 for one in another namespace."""

import contextlib
import os

import psutil

SHORT_NAME_BYTES = 15  # the kernel's limit


def short_name(pid: int) -> str:
    """Safe while the process waits for us. psutil reads files that need locks which it may be holding."""
    return os.fsdecode(_read(f"/proc/{pid}/comm", 64)[:-1])


def thread_group(pid: int) -> int:
    """The process that a thread belongs to. As safe as `short_name`."""
    with contextlib.suppress(OSError, ValueError):
        if os.getpgid(pid) == pid:  # only a process's first thread can lead a group
            return pid
        return int(_read(f"/proc/{pid}/status", 256).partition(b"\nTgid:")[2].partition(b"\n")[0])
    return pid


def full_name(pid: int, short: str) -> str:
    """It may wait for the process, so never call it while serving one of its requests."""
    if len(short) < SHORT_NAME_BYTES:
        return short
    try:
        name = psutil.Process(pid).name()
    except psutil.Error:
        return short
    return name if name.startswith(short) else short


def _read(path: str, size_bytes: int) -> bytes:
    try:
        fd = os.open(path, os.O_RDONLY)
        try:
            return os.read(fd, size_bytes)
        finally:
            os.close(fd)
    except OSError:
        return b""
