"""System calls that the os module lacks, and a way to assert a call's errno."""

import contextlib
import ctypes
import errno
import os

import pytest

AT_FDCWD, AT_SYMLINK_NOFOLLOW = -100, 0x100
UTIME_NOW, UTIME_OMIT = "now", "omit"
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
FALLOC_KEEP_SIZE, FALLOC_PUNCH_HOLE, FALLOC_COLLAPSE_RANGE, FALLOC_ZERO_RANGE = 1, 2, 8, 16
CLONE_NEWNS, CLONE_NEWUSER = 0x20000, 0x10000000
MS_RDONLY, MS_REMOUNT, MS_BIND, MS_REC, MS_PRIVATE = 1, 0x20, 0x1000, 0x4000, 0x40000
MNT_DETACH = 2

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextlib.contextmanager
def fails_with(*codes):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno in codes, f"{caught.value!r}, not {[errno.errorcode[code] for code in codes]}"


def renameat2(old, new, flags):
    _checked(_libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def utimensat(path, atime, mtime, flags=0):
    """Each time is nanoseconds, UTIME_NOW or UTIME_OMIT."""
    special = {UTIME_NOW: (0, (1 << 30) - 1), UTIME_OMIT: (0, (1 << 30) - 2)}
    fields = [field for time in (atime, mtime) for field in special.get(time) or divmod(time, 10**9)]
    _checked(_libc.utimensat(AT_FDCWD, os.fsencode(path), (ctypes.c_long * 4)(*fields), flags))


def fallocate(fd, mode, offset, length):
    """Unlike posix_fallocate, this is never emulated by the C library."""
    _checked(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def unshare(flags):
    _checked(_libc.unshare(flags))


def mount(device, path, kind="", flags=0, data=""):
    arguments = map(os.fsencode, (device, path, kind))
    _checked(_libc.mount(*arguments, ctypes.c_ulong(flags), data.encode()))


def umount(path, flags=0):
    _checked(_libc.umount2(os.fsencode(path), flags))


@contextlib.contextmanager
def tmpfs(path, size="16m"):
    mount("tmpfs", path, "tmpfs", data=f"size={size},mode=755")
    try:
        yield path
    finally:
        umount(path, MNT_DETACH)
