"""Trying the short way first, for the requests that have one."""

import os
import stat
from collections.abc import Mapping

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.kernel.queries import VALID_FOR_GOOD, Queries
from dirprio.drivers.kernel.updates import (
    ANY_CHANGE,
    COPIED_BYTES,
    MKNOD_NAME,
    WRITE_DATA,
    Updates,
    times_of,
    xattr_of,
)
from dirprio.drivers.protocol import BODY, GID, NODE_ID, PID, UID, Header, Op, Reply, Request, name_at
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.plain import PlainFiles
from dirprio.source import syscalls

_SPECIAL_WRITES = os.O_APPEND | os.O_DSYNC
_OWNER, _TIMES = fuse.FATTR_UID | fuse.FATTR_GID, fuse.FATTR_ATIME | fuse.FATTR_MTIME
_unpack_mknod, _unpack_write = fuse.MKNOD_IN.unpack_from, fuse.WRITE_IN.unpack_from
_unpack_setattr, _pack_count = fuse.SETATTR_IN.unpack_from, fuse.COUNT_OUT.pack


class PlainRequests:
    def __init__(
        self, plain: PlainFiles, nodes: Mapping[int, Node], queries: Queries, general: Updates
    ) -> None:
        self.slow: dict[int, Handler] = {
            Op.MKNOD: self.mknod,
            Op.WRITE: self.write,
            Op.SETATTR: self.setattr,
            Op.SETXATTR: self.setxattr,
            Op.UNLINK: self.unlink,
        }
        self._plain = plain
        self._nodes = nodes
        self._queries = queries
        self._general = general
        self._uid, self._gid = os.geteuid(), os.getegid()

    def mknod(self, header: Header, request: Request) -> Reply:
        mode, _, umask = _unpack_mknod(request, BODY)
        if stat.S_ISREG(mode) and header[UID] == self._uid and header[GID] == self._gid:
            node = self._plain.create(
                self._nodes[header[NODE_ID]], name_at(request, MKNOD_NAME), mode & 0o7777, umask
            )
            if node is not None:
                return self._queries.entry(node)
        return self._general.mknod(header, request)

    def write(self, header: Header, request: Request) -> Reply:
        _, offset, length, write_flags, open_flags = _unpack_write(request, BODY)
        if not (write_flags & fuse.WRITE_CACHE or open_flags & _SPECIAL_WRITES):
            data = (request if length <= COPIED_BYTES else memoryview(request))[
                WRITE_DATA : WRITE_DATA + length
            ]
            written = self._plain.append(self._nodes[header[NODE_ID]], offset, data, header[PID])
            if written is not None:
                return _pack_count(written)
        return self._general.write(header, request)

    def setattr(self, header: Header, request: Request) -> Reply:
        valid, _, atime, mtime, atime_nsec, mtime_nsec, mode, uid, gid = _unpack_setattr(request, BODY)
        node, asked, attrs = self._nodes[header[NODE_ID]], valid & ANY_CHANGE, None
        if asked == fuse.FATTR_MODE:
            attrs = self._plain.change(node, os.fchmod, mode & 0o7777)
        elif asked == _OWNER:
            attrs = self._plain.change(node, os.fchown, uid, gid)
        elif asked and not asked & ~_TIMES:
            times = times_of(valid, atime, atime_nsec, mtime, mtime_nsec)
            attrs = self._plain.change(node, syscalls.set_times, *times)
        return self._general.setattr(header, request) if attrs is None else VALID_FOR_GOOD + attrs

    def setxattr(self, header: Header, request: Request) -> Reply:
        name, value, flags, clear_set_gid = xattr_of(request, self._general.has_setxattr_ext)
        if not clear_set_gid and self._plain.change(
            self._nodes[header[NODE_ID]], os.setxattr, name, value, flags
        ):
            return b""
        return self._general.setxattr(header, request)

    def unlink(self, header: Header, request: Request) -> Reply:
        if self._plain.unlink(self._nodes[header[NODE_ID]], name_at(request, BODY), header[PID]):
            return b""
        return self._general.remove(header, request)
