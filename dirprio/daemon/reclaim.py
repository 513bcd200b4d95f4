"""Keeping the daemon from waiting for its own mount's writeback.

In a memory cgroup of version 1, a process that needs memory waits for pages that are being written. If those
are the mount's, and the process is the daemon, it waits for ever. Version 2 never waits like that.
"""

import ctypes
import logging
import os
import re
from pathlib import Path

from dirprio.priority import memory

log = logging.getLogger(__name__)

_DEVICE_SETTINGS = Path("/sys/class/bdi")
_PR_SET_IO_FLUSHER = 57
_DIRTY_SHARE = 1 / 64  # of the cgroup's limit; an eighth still deadlocks
_LEAST_DIRTY_BYTES = 1 << 20
_FIRST_AFFECTED_KERNEL = (6, 16)  # earlier ones copy a page that is to be written, and end its writeback


class ReclaimGuard:
    """Made before any thread starts, since threads inherit the mark that it sets."""

    def __init__(self) -> None:
        self._limit_bytes = _version_1_limit_bytes()
        self._is_marked = self._limit_bytes is not None and _mark_as_io_flusher()

    def protect(self, device: str) -> None:
        """Without the mark, keep so few pages dirty that reclaim nearly always finds clean ones first."""
        if self._limit_bytes is None or self._is_marked:
            return
        setting = _DEVICE_SETTINGS / device / "max_bytes"
        dirty_bytes = max(int(self._limit_bytes * _DIRTY_SHARE), _LEAST_DIRTY_BYTES)
        try:
            if dirty_bytes < int(setting.read_text()):
                setting.write_text(str(dirty_bytes))
            advice = "that is rare, and CAP_SYS_RESOURCE or a cgroup of the daemon's own rules it out"
        except OSError:
            advice = f"to make that rare, run as root `echo {dirty_bytes} > {setting}`"
        log.warning(
            "the daemon is in a memory cgroup (v1) with a limit, and may not guard itself against reclaim: "
            "a program in that cgroup that fills a large shared mapping can deadlock the mount; %s",
            advice,
        )


def _version_1_limit_bytes() -> int | None:
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < _FIRST_AFFECTED_KERNEL:
        return None
    if not os.path.exists("/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        return None
    host, *cgroups = memory.headrooms()
    return min((each.limit_bytes for each in cgroups if each.limit_bytes < host.limit_bytes), default=None)


def _mark_as_io_flusher() -> bool:
    """Have the kernel start no I/O, and wait for none, to find us memory. It takes CAP_SYS_RESOURCE."""
    one, zero = ctypes.c_ulong(1), ctypes.c_ulong(0)
    return not ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, one, zero, zero, zero)
