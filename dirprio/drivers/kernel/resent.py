"""The requests that a daemon had read when it died, and that the kernel sends again to the next.

Most can simply be repeated. For the rest, the source shows whether the change was made: the kernel has held
the locks of the inodes concerned all along, so nothing through the mount has come between. Where it cannot be
told, the caller gets an error.
"""

import errno
import os
import stat
from collections.abc import Container, Mapping

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler, answer
from dirprio.drivers.kernel.queries import Queries
from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, PID, UNIQUE, Header, Op, Reply, Request
from dirprio.drivers.replies import Replies
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Directory, Node, Place
from dirprio.source import syscalls

_RESENT = 1 << 63  # in a request's number
_OUT_OF_TURN = (Op.INTERRUPT, Op.FORGET, Op.BATCH_FORGET)
_CHANGING_FILE = (Op.WRITE, Op.SETATTR, Op.FALLOCATE)

Message = tuple[Header, Request]


def read_resent(replies: Replies) -> list[Message]:
    """Have the kernel queue the unanswered requests again, and read them. The last few may be new ones."""
    replies.notify(fuse.NOTIFY_RESEND, b"")
    os.set_blocking(replies.fd, False)
    messages: list[Message] = []
    try:
        while True:
            try:
                request = os.read(replies.fd, fuse.REQUEST_BUFFER_BYTES)
            except FileNotFoundError:  # it was withdrawn
                continue
            messages.append((header := fuse.IN_HEADER.unpack_from(request), request))
            if not header[UNIQUE] & _RESENT and header[OPCODE] not in _OUT_OF_TURN:
                return messages
    except BlockingIOError:
        return messages
    finally:
        os.set_blocking(replies.fd, True)


class Resent:
    """Each check returns the reply to a request that was done, or None if it is still to be done."""

    def __init__(
        self,
        fs: Filesystem,
        queries: Queries,
        slow: Mapping[int, Handler],
        died_ns: int,
        messages: list[Message],
    ) -> None:
        self._messages = messages
        self._fs = fs
        self._queries = queries
        self._slow = slow
        self._died_ns = died_ns
        self._checks: dict[int, Handler] = {
            **dict.fromkeys((Op.MKNOD, Op.MKDIR, Op.SYMLINK, Op.LINK), self._check_creation),
            **dict.fromkeys((Op.UNLINK, Op.RMDIR), self._check_removal),
            **dict.fromkeys((Op.RENAME, Op.RENAME2), self._check_rename),
            Op.WRITE: self._check_write,
            Op.REMOVEXATTR: self._remove_xattr,
        }

    def settle_names(self, replies: Replies) -> None:
        """Bring the table up to date with what was in flight, so that open files can be found."""
        self._settle((Op.RENAME, Op.RENAME2), replies)
        for header, _ in self._messages:
            node = self._fs.table.by_id.get(header[NODE_ID])
            if node is not None and header[UNIQUE] & _RESENT and header[OPCODE] in _CHANGING_FILE:
                self._fs.succession.expect_own_change(node)

    def settle_others(self, replies: Replies) -> list[Message]:
        """Answer the requests that were done, and return the rest."""
        self._settle(self._checks.keys() - {Op.RENAME, Op.RENAME2}, replies)
        return self._messages

    def _settle(self, opcodes: Container[int], replies: Replies) -> None:
        messages, self._messages = self._messages, []
        for header, request in messages:
            is_doubtful = header[UNIQUE] & _RESENT and header[OPCODE] in opcodes
            if is_doubtful and (reply := answer(self._checks[header[OPCODE]], header, request)) is not None:
                replies.send(header, reply)
            else:
                self._messages.append((header, request))

    def _check_write(self, header: Header, request: Request) -> Reply:
        """Only an append differs when it is repeated. Its offset is the size that the file had before it."""
        handle, offset, length, write_flags, open_flags = fuse.WRITE_IN.unpack_from(request, BODY)
        if not open_flags & os.O_APPEND or write_flags & fuse.WRITE_CACHE:
            return None
        node, start = self._fs.table.by_id[header[NODE_ID]], BODY + fuse.WRITE_IN.size
        data = request[start : start + length]
        there = b"".join(self._fs.read(node, offset, length, header[PID]))
        if not there:
            return None
        if not data.startswith(there):
            return errno.EIO  # someone else has appended in the source, before us or not
        written = len(there)
        if written < length:
            through = self._fs.descriptor_of(handle)
            written += self._fs.write(
                node, offset + written, data[written:], header[PID], True, False, through
            )
        return fuse.COUNT_OUT.pack(written)

    def _check_creation(self, header: Header, request: Request) -> Reply:
        (place,) = self._places(header, request)
        if (node := self._fs.tree.lookup(*place)) is None:
            return None
        is_ours = False
        try:
            is_ours = self._is_made_by(node, header, request)
            return self._queries.entry(node) if is_ours else None
        finally:
            if not is_ours:
                self._fs.tree.release(node)

    def _is_made_by(self, node: Node, header: Header, request: Request) -> bool:
        """A name can be a lock, so one that another process may have made does not count."""
        if header[OPCODE] == Op.LINK:
            return bool(node.id == fuse.NUMBER.unpack_from(request, BODY)[0])
        attrs = attributes.unpack(node.attrs)
        if node.volume.remote or attrs.ctime_ns > self._died_ns:  # a server's clock proves nothing
            return False
        if header[OPCODE] == Op.MKDIR:
            return isinstance(node, Directory)
        if header[OPCODE] == Op.SYMLINK:
            return (
                stat.S_ISLNK(node.mode) and self._fs.tree.readlink(node) == fuse.two_names(request, BODY)[1]
            )
        return (
            not stat.S_IFMT(node.mode ^ fuse.MKNOD_IN.unpack_from(request, BODY)[0]) and not attrs.size_bytes
        )

    def _check_removal(self, header: Header, request: Request) -> Reply:
        (place,) = self._places(header, request)
        return self._check_old_name(place)

    def _check_rename(self, header: Header, request: Request) -> Reply:
        old, new = self._places(header, request)
        flags = fuse.RENAME2_IN.unpack_from(request, BODY)[1] if header[OPCODE] == Op.RENAME2 else 0
        if flags & ~syscalls.RENAME_NOREPLACE:  # both names exist, before and after
            for place in (old, new):
                self._fs.dentries.invalidate_in_kernel(*place, listing=True)
            return errno.EIO
        if self._fs.succession.record_if_renamed(old, new):
            return b""
        reply = self._check_old_name(old)
        return errno.ENOENT if reply == b"" else reply

    def _check_old_name(self, place: Place) -> Reply:
        """Success if the name is gone, and an error if it has gone to a file that the caller never saw."""
        if (node := self._fs.tree.lookup(*place)) is None:
            return b""
        is_known = bool(node.record_at)
        self._fs.tree.release(node)
        return None if is_known else errno.EIO

    def _remove_xattr(self, header: Header, request: Request) -> Reply:
        reply = answer(self._slow[Op.REMOVEXATTR], header, request)
        return b"" if reply == errno.ENODATA else reply

    def _places(self, header: Header, request: Request) -> list[Place]:
        return [(self._queries.directory(each), name) for each, name in fuse.changed_names(header, request)]
