"""How a journal knows its source again after a reboot, a remount or a rename. Paths prove nothing."""

import ctypes
import os
import struct
from typing import NamedTuple

from dirprio.source import syscalls
from dirprio.source.identity import filesystem_identity, kind_of
from dirprio.source.kinds import Identity
from dirprio.source.stamp import file_identity

_AT_EMPTY_PATH, _STATX_MNT_ID_UNIQUE, _MNT_ID_AT = 0x1000, 0x4000, 144
_libc = ctypes.CDLL(None)


class DirectoryIdentity(NamedTuple):
    filesystem: bytes
    inode: bytes  # empty where inode numbers do not last

    @classmethod
    def of(cls, fd: int) -> "DirectoryIdentity":
        return cls(filesystem_identity(fd), inode_identity(fd))


def lineage(path: str) -> list[DirectoryIdentity]:
    """The identities of a directory and of those above it, as far as they can be reached."""
    found = []
    while True:
        try:
            fd = os.open(path, os.O_PATH | os.O_DIRECTORY)
            try:
                found.append(DirectoryIdentity.of(fd))
            finally:
                os.close(fd)
        except OSError:
            return found
        if path == (path := os.path.dirname(path)):
            return found


def inode_identity(fd: int) -> bytes:
    """Empty where inode numbers do not last."""
    generation = syscalls.generation(fd) if kind_of(fd).identity is Identity.GENERATION else 0
    return file_identity(os.fstat(fd).st_ino, generation) if generation else b""


def unique_mount_id(fd: int) -> int:
    """A number that no other mount gets until the next boot; 0 before Linux 6.8."""
    result = ctypes.create_string_buffer(256)
    if _libc.statx(fd, b"", _AT_EMPTY_PATH, _STATX_MNT_ID_UNIQUE, result):
        return 0
    (mask,), (number,) = struct.unpack_from("I", result), struct.unpack_from("Q", result, _MNT_ID_AT)
    return int(number) if mask & _STATX_MNT_ID_UNIQUE else 0
