"""Requests that change the source. All of them may block."""

import os

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.kernel.queries import Queries
from dirprio.drivers.protocol import BODY, GID, NODE_ID, OPCODE, PID, UID, Header, Op, Reply, Request, name_at
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.namespace import Caller
from dirprio.fs.writing import Changes
from dirprio.source.syscalls import UTIME_NOW, UTIME_OMIT, Timespec

ANY_CHANGE = (
    fuse.FATTR_MODE | fuse.FATTR_UID | fuse.FATTR_GID | fuse.FATTR_SIZE | fuse.FATTR_ATIME | fuse.FATTR_MTIME
)
_ATIME_BITS, _MTIME_BITS = fuse.FATTR_ATIME | fuse.FATTR_ATIME_NOW, fuse.FATTR_MTIME | fuse.FATTR_MTIME_NOW
WRITE_DATA = BODY + fuse.WRITE_IN.size
_RMDIR = int(Op.RMDIR)
MKNOD_NAME = BODY + fuse.MKNOD_IN.size
_SETXATTR_MORE = BODY + fuse.SETXATTR_IN.size
COPIED_BYTES = 32 << 10  # a write up to this size is copied, and the copy can be the cached block itself


class Updates:
    def __init__(self, filesystem: Filesystem, queries: Queries, features: int, kernel_cache: bool) -> None:
        self._fs = filesystem
        self._namespace = filesystem.namespace
        self._nodes = filesystem.table.by_id
        self._entry = queries.entry
        self._attributes = queries.attributes
        self._directory = queries.directory
        self.has_setxattr_ext = bool(features & fuse.Feature.SETXATTR_EXT)
        self._kernel_cache = kernel_cache
        self._opened = fuse.OPEN_OUT.pack(fuse.FOPEN_KEEP_CACHE if kernel_cache else fuse.FOPEN_DIRECT_IO)
        self.slow: dict[int, Handler] = {
            Op.WRITE: self.write,
            Op.SETATTR: self.setattr,
            Op.FSYNC: self.sync,
            Op.FSYNCDIR: self.sync,
            Op.FALLOCATE: self.allocate,
            Op.TMPFILE: self.create,
            Op.MKNOD: self.mknod,
            Op.MKDIR: self.mkdir,
            Op.SYMLINK: self.symlink,
            Op.LINK: self.link,
            Op.UNLINK: self.remove,
            Op.RMDIR: self.remove,
            Op.RENAME: self.rename,
            Op.RENAME2: self.rename,
            Op.SETXATTR: self.setxattr,
            Op.REMOVEXATTR: self.removexattr,
        }
        if not kernel_cache:  # without it the kernel uses MKNOD, after which no RELEASE comes
            self.slow[Op.CREATE] = self.create

    def write(self, header: Header, request: Request) -> Reply:
        handle, offset, length, write_flags, open_flags = fuse.WRITE_IN.unpack_from(request, BODY)
        fs, node, pid = self._fs, self._nodes[header[NODE_ID]], header[PID]
        is_mapped = write_flags & fuse.WRITE_CACHE
        append = open_flags & os.O_APPEND != 0 and not is_mapped and fs.is_append(node, offset)
        clear_set_id = write_flags & fuse.WRITE_KILL_SUIDGID != 0
        end = WRITE_DATA + length
        data = request[WRITE_DATA:end] if length <= COPIED_BYTES else memoryview(request)[WRITE_DATA:end]
        through = fs.descriptor_of(handle) if handle else None
        written = fs.write(node, offset, data, pid, append, clear_set_id, through)
        while is_mapped and written < length:  # the kernel takes any reply to these as complete
            written += fs.write(node, offset + written, data[written:], pid, False, False, through)
        if open_flags & os.O_DSYNC and not self._kernel_cache:  # no FSYNC follows a direct write
            fs.sync(node, open_flags & os.O_SYNC != os.O_SYNC, pid, through)
        elif open_flags & os.O_DIRECT and node.volume.kind.close_to_open:  # other machines must see it now
            with fs.data.settled(node):
                fs.sync(node, True, pid, through)
        return fuse.COUNT_OUT.pack(written)

    def setattr(self, header: Header, request: Request) -> Reply:
        valid, size_bytes, atime, mtime, atime_nsec, mtime_nsec, mode, uid, gid = fuse.SETATTR_IN.unpack_from(
            request, BODY
        )
        node, changes = self._nodes[header[NODE_ID]], Changes()
        if valid & fuse.FATTR_KILL_SUIDGID:
            changes.clear_set_id = True
        if valid & fuse.FATTR_SIZE:
            changes.size_bytes = size_bytes
        if valid & fuse.FATTR_MODE:
            changes.mode = mode
        if valid & (fuse.FATTR_UID | fuse.FATTR_GID):
            changes.owner = uid if valid & fuse.FATTR_UID else -1, gid if valid & fuse.FATTR_GID else -1
        if valid & (fuse.FATTR_ATIME | fuse.FATTR_MTIME):
            changes.times = times_of(valid, atime, atime_nsec, mtime, mtime_nsec)
        if not valid & ANY_CHANGE:
            # Either chown(-1, -1) or "remove privileges"; the first does both.
            changes.owner = -1, -1
        self._fs.change(node, changes, header[PID])
        return self._attributes(node)

    def sync(self, header: Header, request: Request) -> Reply:
        handle, flags = fuse.FSYNC_IN.unpack_from(request, BODY)
        through = self._fs.descriptor_of(handle) if header[OPCODE] == Op.FSYNC else None
        self._fs.sync(self._nodes[header[NODE_ID]], bool(flags & fuse.FSYNC_FDATASYNC), header[PID], through)
        return b""

    def allocate(self, header: Header, request: Request) -> Reply:
        offset, length, mode = fuse.FALLOCATE_IN.unpack_from(request, BODY)
        self._fs.allocate(self._nodes[header[NODE_ID]], mode, offset, length)
        return b""

    def create(self, header: Header, request: Request) -> Reply:
        _, mode, umask = fuse.CREATE_IN.unpack_from(request, BODY)
        name = name_at(request, BODY + fuse.CREATE_IN.size) if header[OPCODE] == Op.CREATE else None
        node = self._namespace.create(self._directory(header[NODE_ID]), name, mode, _caller(header, umask))
        return self._entry(node) + self._opened

    def mknod(self, header: Header, request: Request) -> Reply:
        mode, device, umask = fuse.MKNOD_IN.unpack_from(request, BODY)
        directory, name = self._directory(header[NODE_ID]), name_at(request, MKNOD_NAME)
        return self._entry(self._namespace.make_node(directory, name, mode, device, _caller(header, umask)))

    def mkdir(self, header: Header, request: Request) -> Reply:
        mode, umask = fuse.MKDIR_IN.unpack_from(request, BODY)
        place = self._directory(header[NODE_ID]), name_at(request, BODY + fuse.MKDIR_IN.size)
        return self._entry(self._namespace.make_directory(*place, mode, _caller(header, umask)))

    def symlink(self, header: Header, request: Request) -> Reply:
        name, target = fuse.two_names(request, BODY)
        directory = self._directory(header[NODE_ID])
        return self._entry(self._namespace.make_symlink(directory, name, target, _caller(header)))

    def link(self, header: Header, request: Request) -> Reply:
        node = self._nodes[fuse.NUMBER.unpack_from(request, BODY)[0]]
        name = name_at(request, BODY + fuse.NUMBER.size)
        return self._entry(self._fs.link(node, self._directory(header[NODE_ID]), name))

    def remove(self, header: Header, request: Request) -> Reply:
        directory = self._directory(header[NODE_ID])
        self._fs.remove(directory, name_at(request, BODY), header[OPCODE] == _RMDIR, header[PID])
        return b""

    def rename(self, header: Header, request: Request) -> Reply:
        layout = fuse.RENAME2_IN if header[OPCODE] == Op.RENAME2 else fuse.NUMBER
        new_directory_id, *flags = layout.unpack_from(request, BODY)
        old_name, new_name = fuse.two_names(request, BODY + layout.size)
        old, new = (self._directory(header[NODE_ID]), old_name), (self._directory(new_directory_id), new_name)
        self._fs.rename(old, new, sum(flags), header[PID])
        return b""

    def setxattr(self, header: Header, request: Request) -> Reply:
        self._fs.set_xattr(self._nodes[header[NODE_ID]], *xattr_of(request, self.has_setxattr_ext))
        return b""

    def removexattr(self, header: Header, request: Request) -> Reply:
        self._fs.set_xattr(self._nodes[header[NODE_ID]], name_at(request, BODY), None)
        return b""


def _caller(header: Header, umask: int = 0) -> Caller:
    return Caller(header[UID], header[GID], header[PID], umask)


def xattr_of(request: Request, is_extended: bool) -> tuple[bytes, bytes, int, bool]:
    """A SETXATTR's name, value and flags, and whether it is to clear the set-group-ID bit."""
    length, flags = fuse.SETXATTR_IN.unpack_from(request, BODY)
    at, more_flags = _SETXATTR_MORE, 0
    if is_extended:
        (more_flags,) = fuse.SETXATTR_EXT_IN.unpack_from(request, at)
        at += fuse.SETXATTR_EXT_IN.size
    end = request.find(b"\0", at) + 1
    return (
        request[at : end - 1],
        request[end : end + length],
        flags,
        more_flags & fuse.SETXATTR_ACL_KILL_SGID != 0,
    )


def times_of(
    valid: int, atime: int, atime_nsec: int, mtime: int, mtime_nsec: int
) -> tuple[Timespec, Timespec]:
    """The access and modification times that a SETATTR asks for."""
    if valid & _ATIME_BITS != fuse.FATTR_ATIME:
        atime, atime_nsec = 0, UTIME_NOW if valid & fuse.FATTR_ATIME_NOW else UTIME_OMIT
    if valid & _MTIME_BITS != fuse.FATTR_MTIME:
        mtime, mtime_nsec = 0, UTIME_NOW if valid & fuse.FATTR_MTIME_NOW else UTIME_OMIT
    return (atime, atime_nsec), (mtime, mtime_nsec)
