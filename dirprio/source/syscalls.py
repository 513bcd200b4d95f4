"""The Linux system calls that `os` lacks. Each raises OSError as `os` would."""

import ctypes
import errno
import os
import platform
import struct
import zlib
from collections.abc import Sequence

from dirprio.errors import os_error
from dirprio.source.stamp import SECOND_NS, Stamp

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
UTIME_NOW, UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2

_AT_FDCWD, _AT_SYMLINK_NOFOLLOW, _AT_SYMLINK_FOLLOW, _AT_EMPTY_PATH = -100, 0x100, 0x400, 0x1000
AT_HANDLE_FID = 0x200
_AT_STATX_FORCE_SYNC, _STATX_BASIC_STATS, _STATX_BTIME = 0x2000, 0x7FF, 0x800
_MFD_CLOEXEC = 1
# The C library's setgroups changes every thread, so we need the call's number.
_SETGROUPS = {"x86_64": 116, "aarch64": 159, "riscv64": 159, "ppc64le": 81, "s390x": 206}
_STATX_SIZE_AND_TIMES = 0x200 | 0x40 | 0x80  # size, mtime, ctime
_PR_GET_SECUREBITS, _PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP = 27, 28, 4
_Handle = ctypes.c_uint32 * 34  # struct file_handle with room for 128 bytes
_UNUSED_MOUNT_ID = ctypes.byref(ctypes.c_int())
_libc = ctypes.CDLL(None, use_errno=True)

Timespec = tuple[int, int]  # seconds and nanoseconds, or anything and UTIME_NOW or UTIME_OMIT


def _check(result: int) -> None:
    if result < 0:
        raise os_error(ctypes.get_errno())


def rename(old_fd: int, old_name: bytes, new_fd: int, new_name: bytes, flags: int) -> None:
    if flags:
        _check(_libc.renameat2(old_fd, old_name, new_fd, new_name, flags))
    else:
        os.rename(old_name, new_name, src_dir_fd=old_fd, dst_dir_fd=new_fd)


def link(proc_path: bytes, directory_fd: int, name: bytes) -> None:
    """Give a new name to the file behind a /proc/self/fd link."""
    _check(_libc.linkat(_AT_FDCWD, proc_path, directory_fd, name, _AT_SYMLINK_FOLLOW))


def fallocate(fd: int, mode: int, offset: int, length: int) -> None:
    _check(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def set_times(file: int | bytes, atime: Timespec, mtime: Timespec) -> None:
    times = struct.pack("4l", *atime, *mtime)
    _check(
        _libc.futimens(file, times) if isinstance(file, int) else _libc.utimensat(_AT_FDCWD, file, times, 0)
    )


def generation(fd: int, name: bytes = b"") -> int:
    """A number that tells apart the files that have had one inode number; 0 if there is no telling.

    It comes from the file handle, or else from the birth time, and is the same after a reboot.
    """
    return handle_checksum(fd, name) or birth(fd, name)


def handle_checksum(fd: int, name: bytes, flags: int = 0) -> int:
    """0 if the filesystem makes no such handle."""
    handle, flags = _Handle(128), flags | (0 if name else _AT_EMPTY_PATH)
    if _libc.name_to_handle_at(fd, name, handle, _UNUSED_MOUNT_ID, flags) == 0:
        return zlib.crc32(handle)
    return 0


def birth(fd: int, name: bytes) -> int:
    """A checksum of a file's birth time; 0 if it has none."""
    result = ctypes.create_string_buffer(256)
    flags = _AT_SYMLINK_NOFOLLOW | (0 if name else _AT_EMPTY_PATH)
    found = _libc.statx(fd, name, flags, _STATX_BTIME, result) == 0
    if found and struct.unpack_from("I", result)[0] & _STATX_BTIME:
        return zlib.crc32(result.raw[80:92])
    return 0


def stamp(fd: int) -> Stamp:
    """Unlike fstat, it does not want the access time, for which NFS and FUSE ask again after every read."""
    result = ctypes.create_string_buffer(256)
    _check(_libc.statx(fd, b"", _AT_EMPTY_PATH, _STATX_SIZE_AND_TIMES, result))
    size_bytes, ctime, ctime_nsec, mtime, mtime_nsec = struct.unpack_from("=40xQ48xqI4xqI", result)
    return Stamp(size_bytes, mtime * SECOND_NS + mtime_nsec, ctime * SECOND_NS + ctime_nsec)


def fetch_attributes(fd: int) -> None:
    """Have a network filesystem ask its server about a file now, whatever it has cached."""
    flags = _AT_EMPTY_PATH | _AT_STATX_FORCE_SYNC
    _check(_libc.statx(fd, b"", flags, _STATX_BASIC_STATS, ctypes.create_string_buffer(256)))


def filesystem_magic(fd: int) -> int:
    result = (ctypes.c_ulong * 32)()
    _check(_libc.fstatfs(fd, result))
    return int(result[0]) & 0xFFFFFFFF


def memfd_create(name: str) -> int:
    """Pythons that were built against an old C library lack `os.memfd_create`."""
    fd: int = _libc.memfd_create(name.encode(), _MFD_CLOEXEC)
    _check(fd)
    return fd


def set_thread_groups(groups: Sequence[int]) -> None:
    if (number := _SETGROUPS.get(platform.machine())) is None:
        raise os_error(errno.EOPNOTSUPP)
    listed = (ctypes.c_uint32 * len(groups))(*groups)
    _check(_libc.syscall(ctypes.c_long(number), ctypes.c_long(len(groups)), listed))


def keep_capabilities() -> None:
    """Let this thread, and those it starts, stay privileged through `act_as`, if that is allowed."""
    bits = _libc.prctl(_PR_GET_SECUREBITS, 0, 0, 0, 0)
    _libc.prctl(_PR_SET_SECUREBITS, ctypes.c_ulong(bits | _SECBIT_NO_SETUID_FIXUP), 0, 0, 0)


def act_as(uid: int, gid: int) -> bool:
    """Set the user and group that filesystems see this thread as. False if that is not allowed."""
    _libc.setfsgid(gid)
    _libc.setfsuid(uid)
    return bool(_libc.setfsuid(-1) & 0xFFFFFFFF == uid and _libc.setfsgid(-1) & 0xFFFFFFFF == gid)


def mount(source: bytes, target: bytes, kind: bytes, flags: int, data: bytes) -> None:
    _check(_libc.mount(source, target, kind, ctypes.c_ulong(flags), data))


def unmount(target: bytes, flags: int) -> None:
    _check(_libc.umount2(target, flags))
