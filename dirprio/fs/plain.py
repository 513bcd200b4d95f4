"""The short way for what `tar`, `cp`, `git` and `rm` do to every file.

A directory is plain if it is watched, minds case and lies on a local filesystem with lasting inode numbers.
A file made there stays plain while we have it open and nothing but this module has changed it. Most of what
`Namespace` and `Writer` must allow for is then ruled out. The source is checked just as often here; only the
decisions are spared. Whatever is not plain is declined before anything has changed, and goes the general way.
"""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import AbstractContextManager

from dirprio.fs.activity import Activity
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.device_guard import DeviceGuard
from dirprio.fs.inodes.attributes import pack, unchanged
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import FOREVER, Directory, Node
from dirprio.fs.inodes.plain_names import PlainNames
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.fs.xattrs import ExtendedAttributes
from dirprio.source import syscalls
from dirprio.source.descriptors import WRITE, Descriptor
from dirprio.source.source import Source

_CREATING = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_REACHING = os.O_PATH | os.O_NOFOLLOW
_WORTH_A_RETRY = (errno.EEXIST, errno.ENOSPC, errno.EDQUOT)  # by the general way
_SET_ID = stat.S_ISUID | stat.S_ISGID


class _NewFile(Descriptor):
    """The open that made a file, and how our last change left it."""

    __slots__ = ("attrs", "last", "lock")
    attrs: bytes
    last: os.stat_result
    lock: AbstractContextManager[bool]  # the node lock

    def is_as_left(self, node: Node) -> bool:
        """Whether neither the table nor the source has seen another change. Needs the node lock."""
        last, status = self.last, os.fstat(self.fd)
        return (
            node.attrs is self.attrs
            and node.expires == FOREVER
            and status == last  # which compares whole seconds
            and status.st_ctime_ns == last.st_ctime_ns
            and status.st_mtime_ns == last.st_mtime_ns
        )


class PlainFiles:
    """For a mount that writes through, follows no opens and has no disk tier."""

    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, names: PlainNames, blocks: Blocks,
        opener: Opener, watcher: Watcher, tree: Tree, xattrs: ExtendedAttributes, guard: DeviceGuard,
        activity: Activity,
    ) -> None:  # fmt: skip
        self._source = source
        self._descriptors = source.descriptors
        self._table = table
        self._dentries = dentries
        self._names = names
        self._blocks = blocks
        self._opener = opener
        self._watcher = watcher
        self._tree = tree
        self._xattrs = xattrs
        self._guard = guard
        self._activity = activity

    def create(self, directory: Node, name: bytes, mode: int, umask: int) -> Node | None:
        """A new regular file of the daemon's own user, held."""
        if type(directory) is not Directory or not directory.is_plain() or self._source.is_bare:
            return None
        if mode & umask:
            mode = self._xattrs.masked(directory, mode, umask)
        table = self._table
        with table.node_lock(directory):
            above = self._opener.directory(directory)
            try:
                file = _NewFile(os.open(name, _CREATING, mode, dir_fd=above.fd), os.O_WRONLY)
            except OSError as error:
                if error.errno in _WORTH_A_RETRY:
                    return None
                raise
            self._note_changed(directory, above)
            file.last = status = os.fstat(file.fd)
            node = self._names.record_created(directory, name, status, syscalls.generation(file.fd))
            if node is not None:
                file.attrs = node.attrs
            else:
                candidate, file.attrs = self._tree.new_node(status, file.fd), b""  # it is not plain
                node = self._dentries.record_created(directory, name, candidate, opened=True)
        file.lock = table.node_lock(node)
        self._xattrs.note_new(node, file)
        self._descriptors.add(node, WRITE, file)
        return node

    def append(self, node: Node, offset: int, data: bytes | memoryview, pid: int) -> int | None:
        """Write at a file's end, and return how much the source took."""
        file = self._descriptors.get(node, WRITE)
        if type(file) is not _NewFile or self._activity.recording:
            return None
        with file.lock:
            last = file.last
            if offset != last.st_size or last.st_mode & _SET_ID or not file.is_as_left(node):
                return None
            try:
                written = self._source.write(file, offset, data, False)
                file.last = status = os.fstat(file.fd)
            except BaseException:
                self._blocks.begin_change(node)
                self._blocks.fail_change(node, self._watcher.next_batch)
                raise
            attrs = pack(status, node.inode)
            if written == len(data) == status.st_size - offset and status.st_mode == last.st_mode:
                file.attrs = attrs
                self._blocks.record_append(node, attrs, self._watcher.next_batch, offset, data)
            else:
                self._blocks.begin_change(node)
                self._blocks.end_write(node, attrs, self._watcher.next_batch, offset, data[:written], False)
        if not offset:
            self._opener.keep_if_program(node, data)
        if self._activity.sampler is not None:
            self._activity.note_write(node, pid, offset, written, None)
        return written

    def change(self, node: Node, call: Callable[..., None], *arguments: object) -> bytes | None:
        """Change an attribute other than the size, by a call on a descriptor. Returns the new attributes."""
        file = self._descriptors.peek(node, WRITE)
        if type(file) is not _NewFile:
            return None
        with file.lock:
            if not file.is_as_left(node):
                return None
            try:
                call(file.fd, *arguments)
            except OSError:  # the general way meets the same error, and sees what it has left
                return None
            if (
                node.xattrs or call is os.setxattr
            ):  # a chmod rewrites the ACL, and a chown removes capabilities
                self._table.record_xattrs(node, None)
            last, status = file.last, os.fstat(file.fd)
            attrs = pack(status, node.inode)
            batch = self._watcher.next_batch if call is syscalls.set_times else None
            if (
                status.st_size == last.st_size
                and status.st_nlink == 1
                and (batch or status.st_mtime_ns == last.st_mtime_ns)
            ):
                file.attrs, file.last = attrs, status
                self._table.record_as_expected(node, attrs, batch)
            else:
                self._table.record_own_change(node, attrs, batch)
        return attrs

    def unlink(self, directory: Node, name: bytes, pid: int) -> bool:
        """False if it is declined."""
        if type(directory) is not Directory or not directory.is_plain() or self._activity.recording:
            return False
        if (node := self._names.hold_file(directory, name)) is None:
            return False
        try:
            self._guard.check(node, pid)
            self._descriptors.close_released()
            first, second = self._table.two_node_locks(directory, node)
            with first, second:
                return self._unlink(directory, name, node)
        finally:
            self._table.release(node)

    def _unlink(self, directory: Directory, name: bytes, node: Node) -> bool:
        above = self._opener.directory(directory)
        self._source.metadata_reads += 1
        try:
            file = Descriptor(os.open(name, _REACHING, dir_fd=above.fd))
        except OSError:
            return False
        last = os.fstat(file.fd)
        if (
            last.st_nlink != 1
            or last.st_dev != node.volume.device
            or last.st_ino ^ node.volume.inode_mask != node.inode
            or not unchanged(node.attrs, pack(last, node.inode))
            or syscalls.generation(file.fd) != node.generation
        ):
            return False
        self._names.begin_unlink(node, file)
        try:
            os.unlink(name, dir_fd=above.fd)
        except OSError:
            self._dentries.end_unlink(node)
            return False
        self._note_changed(directory, above)
        self._dentries.record_removed(directory, name, False)
        try:
            status = os.fstat(file.fd)
        except OSError:  # the change is made, and must be reported as made
            self._table.expire(node)
            return True
        if status.st_size == last.st_size and status.st_mtime_ns == last.st_mtime_ns and not status.st_nlink:
            self._table.record_as_expected(node, pack(status, node.inode))
        else:
            self._table.record_own_change(node, pack(status, node.inode))
            self._dentries.end_unlink(node)
        return True

    def _note_changed(self, directory: Directory, above: Descriptor) -> None:
        self._dentries.note_names_changed(directory)
        try:
            self._table.record_as_expected(directory, pack(os.fstat(above.fd), directory.inode))
        except OSError:
            self._table.expire(directory)
