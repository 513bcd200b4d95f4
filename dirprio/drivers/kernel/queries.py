"""Requests that change nothing. Each `quick_` handler answers from memory or returns None."""

import errno
import os
import time

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.kernel.invalidations import Invalidations
from dirprio.drivers.kernel.short_reads import MAY_BE_SHORTER, ShortReads
from dirprio.drivers.protocol import BODY, NODE_ID, PID, UID, Header, Op, Reply, Request, name_at
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.attributes import unpack
from dirprio.fs.inodes.blocks import Pieces
from dirprio.fs.inodes.listing import DOT_DOT_COOKIE
from dirprio.fs.inodes.nodes import FOREVER, Directory, Node
from dirprio.fs.tree import as_directory

_YEAR_SECONDS = 365 * 86400
_A_YEAR = _YEAR_SECONDS, 0  # seconds and nanoseconds
_SECTOR_BYTES = 512
VALID_FOR_GOOD = fuse.ATTR_OUT.pack(*_A_YEAR)
_NO_ATTRS = bytes(fuse.ATTR_BYTES)
_NO_ENTRY = bytes(fuse.ENTRY_OUT.size) + _NO_ATTRS
_ABSENT_FOR_GOOD = fuse.ENTRY_OUT.pack(0, 0, _YEAR_SECONDS, 0, 0, 0) + _NO_ATTRS


def _time_to_live(expires: float) -> tuple[int, int]:
    """The kernel may cache an answer exactly as long as we do."""
    if expires == FOREVER:
        return _A_YEAR
    return divmod(max(0, int((expires - time.monotonic()) * 1e9)), 1_000_000_000)


class Queries:
    def __init__(self, filesystem: Filesystem, invalidations: Invalidations, kernel_cache: bool) -> None:
        self._fs = filesystem
        self._tree = filesystem.tree
        self._ahead = filesystem.ahead
        self._nodes = filesystem.table.by_id
        self._invalidations = invalidations
        self._short_reads = ShortReads(filesystem.table, invalidations.contents)
        self._kernel_cache = kernel_cache
        self._record = filesystem.succession.record
        # ENOSYS ends all OPEN and RELEASE requests; but only an OPEN can ask for direct I/O.
        opened: Reply = errno.ENOSYS if kernel_cache else fuse.OPEN_OUT.pack(fuse.FOPEN_DIRECT_IO)
        self.quick: dict[int, Handler] = {
            Op.LOOKUP: self.quick_lookup,
            Op.FORGET: self.forget,
            Op.BATCH_FORGET: self.forget,
            Op.GETATTR: self.quick_getattr,
            Op.READ: self.quick_read,
            Op.READLINK: lambda header, _: self._nodes[header[NODE_ID]].target,
            Op.READDIR: self.quick_readdir,
            Op.READDIRPLUS: self.quick_readdir,
            Op.GETXATTR: self.quick_getxattr,
            Op.LISTXATTR: self.quick_listxattr,
            Op.LSEEK: self.quick_seek,
            Op.OPEN: lambda *_: opened,
            Op.RELEASE: lambda *_: b"",
            Op.DESTROY: lambda *_: b"",
            Op.IOCTL: lambda *_: errno.ENOTTY,
        }
        self.slow: dict[int, Handler] = {
            Op.LOOKUP: self.lookup,
            Op.GETATTR: self.getattr,
            Op.READ: self.read,
            Op.READLINK: lambda header, _: self._tree.readlink(self._nodes[header[NODE_ID]]),
            Op.READDIR: self.readdir,
            Op.READDIRPLUS: self.readdir,
            Op.GETXATTR: self.getxattr,
            Op.LISTXATTR: self.listxattr,
            Op.LSEEK: self.seek,
            Op.STATFS: self.statfs,
        }

    def entry(self, node: Node) -> bytes:
        """The reply that hands a held node, and that hold, to the kernel."""
        self._record.count_lookup(node)
        if node.expires == FOREVER and node.id == node.inode and (above := node.parent) and above.is_plain():
            entry = fuse.ENTRY_OUT.pack(node.id, node.generation, _YEAR_SECONDS, _YEAR_SECONDS, 0, 0)
            return entry + self._fs.attributes(node)
        seconds, nanoseconds = _time_to_live(node.expires)
        generation = node.generation if node.id == node.inode else 0  # any other id is never used twice
        if node.parent is None or node.parent.shares_dentries:
            entry = fuse.ENTRY_OUT.pack(node.id, generation, seconds, seconds, nanoseconds, nanoseconds)
        else:
            entry = fuse.ENTRY_OUT.pack(node.id, generation, 0, seconds, 0, nanoseconds)
        return entry + self._fs.attributes(node)

    def attributes(self, node: Node) -> bytes:
        if node.expires == FOREVER:
            return VALID_FOR_GOOD + self._fs.attributes(node)
        return fuse.ATTR_OUT.pack(*_time_to_live(node.expires)) + self._fs.attributes(node)

    def directory(self, node_id: int) -> Directory:
        return as_directory(self._nodes[node_id])

    def quick_lookup(self, header: Header, request: Request) -> Reply:
        directory = self.directory(header[NODE_ID])
        names = self._ahead if directory.volume.remote else self._tree
        found = names.cached_lookup(directory, name_at(request, BODY))
        if found is None:
            return None
        if found == FOREVER and not directory.volume.remote:
            return _ABSENT_FOR_GOOD
        return self.entry(found) if isinstance(found, Node) else absent(directory, found)

    def lookup(self, header: Header, request: Request) -> Reply:
        directory = self.directory(header[NODE_ID])
        names = self._ahead if directory.volume.remote else self._tree
        node = names.look_again(directory, name_at(request, BODY))
        if node is None:
            return absent(directory, self._fs.expiry.of_negative_dentry(directory))
        self._invalidations.await_contents(node)
        return self.entry(node)

    def forget(self, header: Header, request: Request) -> Reply:
        for node_id, count in fuse.forgotten(header, request):
            self._record.count_forget(node := self._nodes[node_id], count)
            self._tree.release(node, count)
        return fuse.NO_REPLY

    def quick_getattr(self, header: Header, request: Request) -> Reply:
        node = self._nodes[header[NODE_ID]]
        reply = self.attributes(node) if node.is_valid else None
        # A larger size would uncover the zeros that fill up a stale last page.
        return None if node.version and self._invalidations.is_pending(node) else reply

    def getattr(self, header: Header, request: Request) -> Reply:
        node = self._nodes[header[NODE_ID]]
        self._fs.coherence.revalidate(node)
        reply = self.attributes(node)
        self._invalidations.await_contents(node)
        return reply

    def quick_read(self, header: Header, request: Request) -> Reply:
        offset, length = fuse.READ_IN.unpack_from(request, BODY)
        node = self._nodes[header[NODE_ID]]
        if node.volume.remote and self._must_ask_server(node, request):
            return None
        pieces = self._fs.cached_read(node, offset, length, header[PID])
        if node.flags & MAY_BE_SHORTER and pieces is not None and not self._may_send(node, request, pieces):
            return None
        return pieces

    def read(self, header: Header, request: Request) -> Reply:
        offset, length = fuse.READ_IN.unpack_from(request, BODY)
        node = self._nodes[header[NODE_ID]]
        if node.volume.remote and self._must_ask_server(node, request):
            self._fs.coherence.ask_server(node)
        if node.flags & MAY_BE_SHORTER:
            self._short_reads.begin_slow_read(node, offset)
        pieces = self._fs.read(node, offset, length, header[PID])
        if node.flags & MAY_BE_SHORTER and not self._may_send(node, request, pieces):
            return self._short_reads.refuse(node, offset, length)
        return pieces

    def quick_readdir(self, header: Header, request: Request) -> Reply:
        return self._readdir(header, request, may_block=False)

    def readdir(self, header: Header, request: Request) -> Reply:
        return self._readdir(header, request, may_block=True)

    def readdir_without_nodes(self, header: Header, request: Request) -> Reply:
        """From memory, even where the reader wants attributes that are not cached."""
        return self._readdir(header, request, may_block=False, wants_nodes=False)

    def quick_getxattr(self, header: Header, request: Request) -> Reply:
        if self._nodes[header[NODE_ID]].xattrs == ():  # the kernel asks twice about each new file
            return errno.ENODATA
        name = name_at(request, BODY + fuse.GETXATTR_IN.size)
        is_cached = self._fs.xattrs.is_cached(self._nodes[header[NODE_ID]], name)
        return self.getxattr(header, request) if is_cached else None

    def getxattr(self, header: Header, request: Request) -> Reply:
        value = self._fs.xattrs.get(
            self._nodes[header[NODE_ID]], name_at(request, BODY + fuse.GETXATTR_IN.size)
        )
        return errno.ENODATA if value is None else _sized(value, request)

    def quick_listxattr(self, header: Header, request: Request) -> Reply:
        return (
            self.listxattr(header, request)
            if self._fs.xattrs.is_cached(self._nodes[header[NODE_ID]])
            else None
        )

    def listxattr(self, header: Header, request: Request) -> Reply:
        names = self._fs.xattrs.names(self._nodes[header[NODE_ID]], header[UID])
        return _sized(b"".join(name + b"\0" for name in names), request)

    def quick_seek(self, header: Header, request: Request) -> Reply:
        """grep asks every large file for a hole. One with blocks for all its bytes is taken to have none."""
        node = self._nodes[header[NODE_ID]]
        offset, whence = fuse.LSEEK_IN.unpack_from(request, BODY)
        attrs = unpack(self._fs.attributes(node))
        is_dense = 0 <= offset < attrs.size_bytes <= attrs.blocks * _SECTOR_BYTES
        if not is_dense or not node.is_valid:
            return None
        return fuse.NUMBER.pack(offset if whence == os.SEEK_DATA else attrs.size_bytes)

    def seek(self, header: Header, request: Request) -> Reply:
        offset, whence = fuse.LSEEK_IN.unpack_from(request, BODY)
        return fuse.NUMBER.pack(self._fs.seek(self._nodes[header[NODE_ID]], offset, whence))

    def statfs(self, header: Header, request: Request) -> Reply:
        usage = self._fs.usage(self._nodes[header[NODE_ID]], header[fuse.PID])
        counts = usage.f_blocks, usage.f_bfree, usage.f_bavail, usage.f_files, usage.f_ffree
        return fuse.STATFS_OUT.pack(*counts, usage.f_bsize, usage.f_namemax, usage.f_frsize)

    def _must_ask_server(self, node: Node, request: Request) -> bool:
        """On NFS, O_DIRECT is how a program reads what other machines write while it has the file open."""
        return _is_direct(request) and self._fs.coherence.checks_at_open(node)

    def _may_send(self, node: Node, request: Request, pieces: Pieces) -> bool:
        if not self._kernel_cache or _is_direct(request):  # no page is filled
            return True
        offset, length = fuse.READ_IN.unpack_from(request, BODY)
        return self._short_reads.may_send(node, offset, length, sum(map(len, pieces)))

    def _readdir(self, header: Header, request: Request, may_block: bool, wants_nodes: bool = True) -> Reply:
        directory = self.directory(header[NODE_ID])
        cookie, room = fuse.READ_IN.unpack_from(request, BODY)
        prefix_bytes = len(_NO_ENTRY) if header[fuse.OPCODE] == Op.READDIRPLUS else 0
        # The kernel always asks for attributes with the first batch, and later only if they are being used.
        # A directory that is listed from memory should not go to the source for the former.
        wants_nodes = wants_nodes and bool(prefix_bytes and cookie)
        if wants_nodes and not may_block and not self._all_have_nodes(directory, cookie, room):
            return None
        most = room // (prefix_bytes + fuse.DIRENT.size + 8)
        entries = (self._tree.entries if may_block else self._tree.cached_entries)(directory, cookie, most)
        if entries is None:
            return None
        if not cookie:
            self._ahead.note_listing(directory)
        reply = []
        for next_cookie, name, inode, kind in directory.dot_entries()[cookie : cookie + 2] + entries:
            padding = -len(name) % 8
            room -= prefix_bytes + fuse.DIRENT.size + len(name) + padding
            if room < 0:
                break
            if prefix_bytes:
                node = self._child(directory, name, may_block) if next_cookie > DOT_DOT_COOKIE else None
                reply.append(_NO_ENTRY if node is None else self.entry(node))
                if node is not None:
                    inode, kind = node.inode, node.mode >> 12
            reply.append(fuse.DIRENT.pack(inode, next_cookie, len(name), kind) + name + bytes(padding))
        return b"".join(reply)

    def _all_have_nodes(self, directory: Directory, cookie: int, room: int) -> bool:
        entries = self._tree.cached_entries(
            directory, cookie, room // (len(_NO_ENTRY) + fuse.DIRENT.size + 8)
        )
        return entries is not None and all(name in directory.children for _, name, _, _ in entries)

    def _child(self, directory: Directory, name: bytes, may_block: bool) -> Node | None:
        if not may_block:
            found = self._tree.cached_lookup(directory, name)
            return found if isinstance(found, Node) else None
        try:
            node = (self._ahead if directory.volume.remote else self._tree).lookup(directory, name)
        except OSError:
            return None  # the name alone is still right; a look-up will meet the error
        if node is not None:
            self._invalidations.await_contents(node)
        return node


def absent(directory: Directory, expires: float) -> bytes:
    if not directory.shares_dentries:
        return _NO_ENTRY
    if expires == FOREVER:
        return _ABSENT_FOR_GOOD
    seconds, nanoseconds = _time_to_live(expires)
    return fuse.ENTRY_OUT.pack(0, 0, seconds, 0, nanoseconds, 0) + _NO_ATTRS


def _is_direct(request: Request) -> bool:
    return bool(fuse.READ_FLAGS_IN.unpack_from(request, BODY)[0] & os.O_DIRECT)


def _sized(value: bytes, request: Request) -> Reply:
    (room,) = fuse.GETXATTR_IN.unpack_from(request, BODY)
    if not room:
        return fuse.COUNT_OUT.pack(len(value))
    return value if len(value) <= room else errno.ERANGE
