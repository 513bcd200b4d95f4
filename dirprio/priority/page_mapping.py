"""Locking a file's pages in the kernel's cache, for --lock-pages and for pins. Standard library only.

The pages are mapped and locked but never touched, so a file that is truncated meanwhile raises no SIGBUS.
"""

import contextlib
import ctypes
import mmap
import os
import resource

PAGE_BYTES = mmap.PAGESIZE

_MAP_FAILED = ctypes.c_void_p(-1).value
_MCL_FUTURE = 2
_MREMAP_MAYMOVE = 1
_PROT_NONE = 0
_DEFAULT_MAX_MAP_COUNT = 65_530
_MAPPINGS_FOR_PYTHON = 1000

# Python's mmap would keep a descriptor for every file.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = _libc.mremap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long)
_libc.mremap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int)
_libc.munmap.argtypes = _libc.mlock.argtypes = (ctypes.c_void_p, ctypes.c_size_t)


def in_whole_pages(size_bytes: int) -> int:
    return size_bytes + -size_bytes % PAGE_BYTES


def memlock_allowance() -> int | None:
    """Raise the memlock limit as far as it goes, and return it in bytes; None if this process is exempt.

    Only trying tells whether the limit binds. An inaccessible mapping takes no memory.
    """
    _, allowed_bytes = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (allowed_bytes, allowed_bytes))
    if allowed_bytes == resource.RLIM_INFINITY:
        return None
    if _libc.mlockall(_MCL_FUTURE):
        return allowed_bytes
    try:
        mmap.mmap(-1, allowed_bytes + 1, mmap.MAP_PRIVATE, _PROT_NONE).close()
        return None
    except OSError:
        return allowed_bytes
    finally:
        _libc.munlockall()


def mapping_allowance() -> int:
    """How many files one process can lock."""
    most = _DEFAULT_MAX_MAP_COUNT
    with contextlib.suppress(OSError), open("/proc/sys/vm/max_map_count") as setting:
        most = int(setting.read())
    return max(0, most - _MAPPINGS_FOR_PYTHON)


def unlock_everything() -> None:
    """Far quicker than closing each mapping, which must still follow."""
    _libc.munlockall()


class LockedMapping:
    """The first `size_bytes` of a file, held in memory until `close`. The descriptor is not kept."""

    __slots__ = ("_address", "size_bytes")

    def __init__(self, fd: int, size_bytes: int) -> None:
        self._address: int = _libc.mmap(None, size_bytes, mmap.PROT_READ, mmap.MAP_SHARED, fd, 0)
        self.size_bytes = size_bytes
        if self._address == _MAP_FAILED:
            raise _last_error()
        if _libc.mlock(self._address, size_bytes):
            error = _last_error()
            self.close()
            raise error

    def load(self, offset: int, length: int) -> None:
        """Lock pages that have replaced the locked ones, as after an invalidation or a truncation."""
        if _libc.mlock(self._address + offset, length):
            raise _last_error()

    def resize(self, size_bytes: int) -> None:
        """Hold less of the file, or more. Only `load` reports whether the added part could be read."""
        address = _libc.mremap(self._address, self.size_bytes, size_bytes, _MREMAP_MAYMOVE)
        if address == _MAP_FAILED:
            raise _last_error()
        self._address, self.size_bytes = address, size_bytes

    def close(self) -> None:
        _libc.munmap(self._address, self.size_bytes)


def _last_error() -> OSError:
    number = ctypes.get_errno()
    return OSError(number, os.strerror(number))
