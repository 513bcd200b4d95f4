"""The numbers and layouts of the FUSE protocol, as `linux/fuse.h` specifies them."""

import mmap
from collections.abc import Iterable
from enum import IntEnum, IntFlag
from struct import Struct

MAJOR, MINOR = 7, 39
OLDEST_MINOR = 29  # Linux 5.1, the first to do without OPENDIR
MAX_WRITE_BYTES = 1 << 20
REQUEST_BUFFER_BYTES = MAX_WRITE_BYTES + 4096


class Op(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    ACCESS = 34
    CREATE = 35
    INTERRUPT = 36
    DESTROY = 38
    IOCTL = 39
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    TMPFILE = 51


class Feature(IntFlag):
    ASYNC_READ = 1 << 0
    POSIX_LOCKS = 1 << 1
    ATOMIC_O_TRUNC = 1 << 3
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6
    FLOCK_LOCKS = 1 << 10
    AUTO_INVAL_DATA = 1 << 12
    DO_READDIRPLUS = 1 << 13
    READDIRPLUS_AUTO = 1 << 14
    # Not ASYNC_DIO: the pieces of one direct write would then arrive at once, and appends be reordered.
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    HANDLE_KILLPRIV_V2 = 1 << 28
    SETXATTR_EXT = 1 << 29
    INIT_EXT = 1 << 30
    DIRECT_IO_ALLOW_MMAP = 1 << 36
    HAS_RESEND = 1 << 39


WITH_OPENS = Feature.POSIX_LOCKS | Feature.ATOMIC_O_TRUNC | Feature.FLOCK_LOCKS  # only if opens are followed

FATTR_MODE, FATTR_UID, FATTR_GID, FATTR_SIZE, FATTR_ATIME, FATTR_MTIME = (1 << bit for bit in range(6))
FATTR_ATIME_NOW, FATTR_MTIME_NOW, FATTR_KILL_SUIDGID = 1 << 7, 1 << 8, 1 << 11
FOPEN_DIRECT_IO, FOPEN_KEEP_CACHE, FOPEN_CACHE_DIR = 1, 2, 8
OPEN_KILL_SUIDGID = LK_FLOCK = 1
WRITE_CACHE, WRITE_KILL_SUIDGID = 1, 4
FSYNC_FDATASYNC = GETATTR_FH = 1
SETXATTR_ACL_KILL_SGID = 1
NOTIFY_INVAL_INODE, NOTIFY_INVAL_ENTRY, NOTIFY_RESEND = 2, 3, 7

IN_HEADER = Struct("=IIQQIII4x")  # length, opcode, unique, node id, uid, gid, pid
LENGTH, OPCODE, UNIQUE, NODE_ID, UID, GID, PID = range(7)
BODY = IN_HEADER.size
OUT_HEADER = Struct("=IiQ")  # length, negative errno or the kind of a notification, unique

INIT_IN = Struct("=IIIII")  # major, minor, read-ahead, flags, more flags
# major, minor, read-ahead, flags, background, congestion, write size, time step, pages, more flags
INIT_OUT = Struct("=IIIIHHIIH2xI28x")
# node id, generation, seconds for name and attributes, nanoseconds for both; attributes follow
ENTRY_OUT = Struct("=QQQQII")
ATTR_OUT = Struct("=QI4x")  # seconds, nanoseconds; attributes follow
ATTR_BYTES = 88
OPEN_OUT = Struct("=8xI4x")  # flags
HANDLE_OUT = Struct("=QI4x")  # handle, flags
LOCK_OUT = Struct("=QQII")  # start, end, type, pid
COUNT_OUT = Struct("=I4x")
STATFS_OUT = Struct("=QQQQQIII28x")
DIRENT = Struct("=QQII")  # inode, cookie, name length, type; the name follows, padded to 8
NUMBER = Struct("=Q")
FORGET_ONE = Struct("=QQ")  # node id, count
BATCH_FORGET_IN = Struct("=I4x")
SETATTR_IN = Struct("=I12xQ8xqq8xII4xI4xII4x")  # valid, size, atime, mtime, their nanoseconds, mode, uid, gid
MKNOD_IN = Struct("=III4x")  # mode, device, umask
MKDIR_IN = Struct("=II")  # mode, umask
CREATE_IN = Struct("=III4x")  # flags, mode, umask
RENAME2_IN = Struct("=QI4x")  # new directory, flags
GETATTR_IN = Struct("=I4xQ")  # flags, handle
OPEN_IN = Struct("=I4x")  # flags
OPEN_EXT_IN = Struct("=II")  # flags, FUSE's own flags
FLUSH_IN = Struct("=Q8xQ")  # handle, lock owner
LOCK_IN = Struct("=QQQQIII")  # handle, owner, start, end, type, pid, flags
READ_FLAGS_IN = Struct("=32xI")  # open flags
RELEASE_IN = Struct("=Q16x")  # handle
READ_IN = Struct("=8xQI")  # offset, length
WRITE_IN = Struct("=QQII8xI4x")  # handle, offset, length, write flags, open flags
FSYNC_IN = Struct("=QI")  # handle, flags
SETXATTR_IN = Struct("=II")  # length, flags
SETXATTR_EXT_IN = Struct("=I4x")  # more flags
GETXATTR_IN = Struct("=I4x")  # room
FALLOCATE_IN = Struct("=8xQQI")  # offset, length, mode
LSEEK_IN = Struct("=8xqI")  # offset, whence
INVAL_INODE_OUT = Struct("=Qqq")  # node id, offset, length
INVAL_ENTRY_OUT = Struct("=QI4x")  # directory, name length; the name follows
_NAME_OFFSETS: dict[int, int] = {
    **dict.fromkeys((Op.SYMLINK, Op.UNLINK, Op.RMDIR), 0),
    Op.MKNOD: MKNOD_IN.size,
    Op.MKDIR: MKDIR_IN.size,
    Op.CREATE: CREATE_IN.size,
    Op.LINK: NUMBER.size,
}

Header = tuple[int, ...]
Request = mmap.mmap | bytes  # with its header
# An errno, a body, a body in pieces, or None from a handler that would have to block.
Reply = int | bytes | list[bytes | memoryview] | None
NO_REPLY = -1


def made_up(on_behalf_of: Header, opcode: Op, node_id: int, body: bytes) -> tuple[Header, Request]:
    """A request as the kernel would send it for the same caller."""
    header = (BODY + len(body), opcode, on_behalf_of[UNIQUE], node_id, *on_behalf_of[UID:])
    return header, IN_HEADER.pack(*header) + body


def name_at(request: Request, offset: int) -> bytes:
    return request[offset : request.find(b"\0", offset)]


def two_names(request: Request, offset: int) -> tuple[bytes, bytes]:
    first = name_at(request, offset)
    return first, name_at(request, offset + len(first) + 1)


def changed_names(header: Header, request: Request) -> list[tuple[int, bytes]]:
    """The directories' ids and the names that a request makes or removes."""
    opcode, directory_id = header[OPCODE], header[NODE_ID]
    if opcode in (Op.RENAME, Op.RENAME2):
        old, new = two_names(request, BODY + (RENAME2_IN if opcode == Op.RENAME2 else NUMBER).size)
        return [(directory_id, old), (NUMBER.unpack_from(request, BODY)[0], new)]
    offset = _NAME_OFFSETS.get(opcode)
    return [] if offset is None else [(directory_id, name_at(request, BODY + offset))]


def forgotten(header: Header, request: Request) -> Iterable[tuple[int, int]]:
    """The node ids and counts in a FORGET or a BATCH_FORGET."""
    if header[OPCODE] == Op.FORGET:
        return [(header[NODE_ID], NUMBER.unpack_from(request, BODY)[0])]
    start = BODY + BATCH_FORGET_IN.size
    count = BATCH_FORGET_IN.unpack_from(request, BODY)[0]
    return FORGET_ONE.iter_unpack(request[start : start + FORGET_ONE.size * count])
