"""A file's attributes, packed into 88 bytes.

An inode costs a fifth of what it would with an `os.stat_result`. The layout is the kernel's `fuse_attr`,
so the kernel driver sends them as they are.
"""

import os
import struct
import sys
from typing import NamedTuple

_LAYOUT = struct.Struct("=QQQqqqIIIIIIIIII")
INODE = struct.Struct("=Q")
SIZE = struct.Struct("=8xQ")
MODE = struct.Struct("=60xI")
SIZE_AND_MTIME = struct.Struct("=8xQ16xq12xI")
MODE_BYTES = slice(60, 64)
LINKS = struct.Struct("=64xI")
LINKS_BYTES = slice(64, 68)
AT_MOST_ONE_LINK = struct.pack("=I", 1), bytes(4)
_pack = _LAYOUT.pack
_NS = 1_000_000_000


class Attributes(NamedTuple):
    inode: int
    size_bytes: int
    blocks: int
    atime: int
    mtime: int
    ctime: int
    atime_nsec: int
    mtime_nsec: int
    ctime_nsec: int
    mode: int
    links: int
    uid: int
    gid: int
    rdev: int
    block_size_bytes: int
    flags: int

    @property
    def mtime_ns(self) -> int:
        return self.mtime * _NS + self.mtime_nsec

    @property
    def ctime_ns(self) -> int:
        return self.ctime * _NS + self.ctime_nsec

    def packed(self) -> bytes:
        return _LAYOUT.pack(*self)


def pack(status: os.stat_result, inode: int) -> bytes:
    mode, _, _, links, uid, gid, size_bytes, atime, mtime, ctime = status  # the times in whole seconds
    return _pack(
        inode, size_bytes, status.st_blocks, atime, mtime, ctime, status.st_atime_ns % _NS,
        status.st_mtime_ns % _NS, status.st_ctime_ns % _NS, mode, links, uid, gid,
        status.st_rdev & 0xFFFFFFFF, status.st_blksize, 0,
    )  # fmt: skip


def unpack(packed: bytes) -> Attributes:
    return Attributes._make(_LAYOUT.unpack(packed))


def unchanged(old: bytes, new: bytes) -> bool:
    """Equal in all but the access time and the block count, which move without anyone changing the file."""
    return old == new or (old[8:16] == new[8:16] and old[32:48] == new[32:48] and old[52:] == new[52:])


def same_size_and_mtime(old: bytes, new: bytes) -> bool:
    return SIZE_AND_MTIME.unpack_from(old) == SIZE_AND_MTIME.unpack_from(new)


def with_size(packed: bytes, size_bytes: int) -> bytes:
    return packed[:8] + size_bytes.to_bytes(8, sys.byteorder) + packed[16:]


def without_mode_bits(packed: bytes, bits: int) -> bytes:
    mode: int = MODE.unpack_from(packed)[0] & ~bits
    return packed[:60] + mode.to_bytes(4, sys.byteorder) + packed[64:]
