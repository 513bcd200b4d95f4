"""Fitting the cache to the memory that the host and the cgroup have to spare."""

import ctypes
import logging
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from dirprio.fs.inodes.blocks import Blocks

log = logging.getLogger(__name__)

MIB = 1 << 20
DEFAULT_SHARE = 0.25
_RESERVE_SHARE, _MIN_RESERVE_BYTES, _MAX_RESERVE_BYTES = 0.15, 16 * MIB, 512 * MIB
_MIN_SIZE_BYTES = MIB
_FASTEST_GROWTH_BYTES_PER_SECOND = 1024 * MIB  # of a neighbour; it sets how often to look
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.02, 1.0
_TRIM_AFTER_BYTES = 8 * MIB
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_libc = ctypes.CDLL(None)


class Headroom(NamedTuple):
    available_bytes: int  # free, or held by page cache that the kernel can drop
    limit_bytes: int

    @property
    def spare_bytes(self) -> int:
        """What may be taken while leaving others a reserve; negative if the reserve is eaten into."""
        reserve = min(max(int(self.limit_bytes * _RESERVE_SHARE), _MIN_RESERVE_BYTES), _MAX_RESERVE_BYTES)
        return self.available_bytes - reserve


class _Cgroup(NamedTuple):
    directory: Path
    limit_files: tuple[str, ...]
    unreclaimable: tuple[str, ...]  # lines of memory.stat

    def headroom(self) -> Headroom | None:
        try:
            limits = [(self.directory / name).read_text().strip() for name in self.limit_files]
            limit = min((int(each) for each in limits if each != "max"), default=1 << 62)
            if limit >= 1 << 62:
                return None
            figures = dict(line.split() for line in (self.directory / "memory.stat").read_text().splitlines())
        except (OSError, ValueError):
            return None
        return Headroom(limit - sum(int(figures.get(name, 0)) for name in self.unreclaimable), limit)


def _cgroups() -> Iterator[_Cgroup]:
    """This process's memory cgroup, v1 or v2, and each one above it."""
    try:
        memberships = Path("/proc/self/cgroup").read_text()
    except OSError:
        return
    if found := re.search(r"^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:/(.*)$", memberships, re.MULTILINE):
        root = Path("/sys/fs/cgroup/memory")
        kind = _Cgroup(root, ("memory.limit_in_bytes",), ("total_rss", "total_shmem", "total_unevictable"))
    elif found := re.search(r"^0::/(.*)$", memberships, re.MULTILINE):
        root = Path("/sys/fs/cgroup")
        kind = _Cgroup(
            root, ("memory.max", "memory.high"), ("anon", "shmem", "unevictable", "slab_unreclaimable")
        )
    else:
        return
    own = Path(found[1])
    for each in (own, *own.parents):
        yield kind._replace(directory=root / each)


def headrooms() -> list[Headroom]:
    host = psutil.virtual_memory()
    return [Headroom(host.available, host.total), *filter(None, (each.headroom() for each in _cgroups()))]


def default_size_bytes() -> int:
    share = int(min(each.available_bytes for each in headrooms()) * DEFAULT_SHARE)
    return max(4 * MIB, share // MIB * MIB)


def tune_allocator() -> None:
    """One heap for all threads, so that each can reuse what another freed. Only glibc has this."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, 4 * MIB)  # a request's buffers are not mapped and faulted in anew
        _libc.mallopt(_M_TRIM_THRESHOLD, _TRIM_AFTER_BYTES)


def return_free_memory() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


class Governor:
    """Keeps the cache at the size that was asked for, or at what memory allows if that is less."""

    def __init__(self, blocks: Blocks, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self._blocks = blocks
        self._adjusting = threading.Lock()
        self._peak_bytes = 0  # the most that the cache has held since memory was last returned
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="memory", daemon=True).start()

    def resize(self, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self._adjust()
        return_free_memory()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        pause_seconds = 0.0
        while not self._stopped.wait(pause_seconds):
            try:
                pause_seconds = self._adjust() / _FASTEST_GROWTH_BYTES_PER_SECOND
            except (OSError, psutil.Error):
                pause_seconds = _LONGEST_PAUSE_SECONDS
            pause_seconds = min(max(pause_seconds, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)

    def _adjust(self) -> int:
        """Resize if need be, and return the memory that is available."""
        cache = self._blocks
        with self._adjusting:
            held_bytes = cache.charged_bytes
            tightest = min(headrooms(), key=lambda each: each.spare_bytes)
            target = min(self.size_bytes, max(held_bytes + tightest.spare_bytes, _MIN_SIZE_BYTES))
            if target != cache.size_bytes and (
                target == self.size_bytes or abs(target - cache.size_bytes) > MIB
            ):
                if target < held_bytes and cache.size_bytes == self.size_bytes:
                    log.info("memory is short; the cache shrinks until that passes")
                cache.resize(target)
            self._peak_bytes = max(self._peak_bytes, held_bytes)
            freed_bytes = self._peak_bytes - cache.charged_bytes
            if freed_bytes > (MIB if tightest.spare_bytes < 0 else _TRIM_AFTER_BYTES):
                return_free_memory()
                self._peak_bytes = cache.charged_bytes
            return tightest.available_bytes
