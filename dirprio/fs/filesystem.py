"""The filesystem as the drivers see it: its parts put together, and every operation on a file.

Look-ups and listings are on `tree`, the making of new files on `namespace`, extended attributes on `xattrs`.
"""

import errno
import os
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from dirprio.fs.activity import Activity
from dirprio.fs.coherence.opener import os_error
from dirprio.fs.event_applier import EventApplier
from dirprio.fs.inodes.nodes import WRITTEN, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.lower_layers import LowerLayers
from dirprio.fs.namespace import Namespace
from dirprio.fs.priorities import Priorities
from dirprio.fs.reading import Pieces, Reader
from dirprio.fs.tree import Tree
from dirprio.fs.writing import Writer
from dirprio.fs.xattrs import ExtendedAttributes
from dirprio.options import MountOptions
from dirprio.source import syscalls
from dirprio.source.source import Cost, Source

if TYPE_CHECKING:
    from dirprio.storage.cache_disk import CacheDisk
    from dirprio.storage.tier.disk_tier import DiskTier
    from dirprio.storage.writeback.write_back import WriteBack


@dataclass
class Changes:
    """What one setattr asks for."""

    size_bytes: int | None = None
    owner: tuple[int, int] | None = None  # -1 leaves the user or the group alone
    mode: int | None = None
    times: tuple[syscalls.Timespec, syscalls.Timespec] | None = None  # access, modification
    clear_set_id: bool = False


class Contents(Protocol):
    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None: ...

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces: ...


class Filesystem:
    """It writes through; `delayed` has the one that writes back."""

    write_back: "WriteBack | None" = None

    def __init__(self, options: MountOptions, size_bytes: int, disk: "CacheDisk | None" = None) -> None:
        self.disk = disk
        self.source = source = Source(options.source)
        self.table = table = InodeTable(size_bytes, options.policy)
        tier = None if disk is None else _open_tier(disk, table, options)
        self.lower = lower = LowerLayers(source, table, options, tier)
        self.coherence = coherence = lower.coherence
        self.tree = Tree(source, table, coherence)
        self.xattrs = ExtendedAttributes(source, table, coherence)
        self.namespace = Namespace(source, table, coherence, self.tree, self.xattrs)
        self.reader = Reader(table, lower, options.block_size_bytes)
        self._contents: Contents = self.reader
        self.writer = Writer(source, table, lower, options.block_size_bytes)
        self.priorities = Priorities(table, self.tree)
        if tier is not None:
            self.priorities.on_change.append(tier.note_rules_changed)
        self.activity = Activity()
        EventApplier(source, table, coherence, self.tree).start()

    def attributes(self, node: Node) -> bytes:
        """A node's packed attributes as last seen."""
        return node.attrs

    def revalidate(self, node: Node) -> None:
        self.reader.revalidate(node)

    def cached_read(self, node: Node, offset: int, length: int, pid: int) -> Pieces | None:
        """The bytes, or None if getting them might block."""
        pieces = self._contents.cached_read(node, offset, length)
        if self.activity.recording and pieces:
            self.activity.record("read", node, pid, offset, sum(map(len, pieces)))
        return pieces

    def read(self, node: Node, offset: int, length: int, pid: int) -> Pieces:
        cost = Cost()
        pieces = self._contents.read(node, offset, length, cost)
        if cost.misses:
            self.activity.count_misses(pid, cost)
        if self.activity.recording and pieces:
            self.activity.record("read", node, pid, offset, sum(map(len, pieces)), cost)
        return pieces

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        pid: int,
        append: bool,
        clear_set_id: bool = False,
    ) -> int:
        """`data` may be overwritten once this returns."""
        if clear_set_id:
            self.writer.clear_set_id(node)
        cost = Cost()
        written = self._write(node, offset, data, append, cost)
        if self.activity.recording:
            self.activity.record("write", node, pid, offset, written, cost)
        return written

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None:
        self.writer.allocate(node, mode, offset, length)

    def seek(self, node: Node, offset: int, whence: int) -> int:
        """Find data or a hole."""
        descriptor = self.coherence.opener.reader(node)
        return os.lseek(descriptor.fd, offset, whence)

    def sync(self, node: Node, data_only: bool, pid: int) -> None:
        self.writer.sync(node, data_only)
        if not isinstance(node, Directory):
            self.activity.record("fsync", node, pid)

    def change(self, node: Node, changes: Changes, pid: int) -> None:
        if changes.size_bytes is not None:
            if changes.clear_set_id:
                self.writer.clear_set_id(node)
            self.writer.truncate(node, changes.size_bytes)
            self.activity.record("truncate", node, pid, changes.size_bytes)
        if changes.owner is None and changes.mode is None and changes.times is None:
            return
        with self.table.node_lock(node):
            descriptor = self.coherence.opener.any(node)
            self.coherence.verify(node, descriptor)
            with self.table.lock:
                node.flags |= WRITTEN
            try:
                if changes.owner is not None:
                    os.chown(descriptor.target, *changes.owner)
                if changes.mode is not None:
                    os.chmod(descriptor.target, changes.mode & 0o7777)
                if changes.times is not None:
                    syscalls.set_times(descriptor.target, *changes.times)
            finally:
                if node.xattrs:
                    node.xattrs = None  # a chmod rewrites the ACL, and a chown removes capabilities
                self.coherence.adopt(node, descriptor, times_set=changes.times is not None)

    def link(self, node: Node, directory: Directory, name: bytes) -> Node:
        return self.namespace.link(node, directory, name)

    def remove(self, directory: Directory, name: bytes, is_directory: bool, pid: int) -> None:
        """Unlink or rmdir."""
        node = self._existing(directory, name)
        try:
            if isinstance(node, Directory) != is_directory:
                raise os_error(errno.ENOTDIR if is_directory else errno.EISDIR)
            if node.is_file and node.link_count == 1:
                self.activity.record("delete", node, pid)
            with self._naming((), node, directory):
                self.namespace.remove(directory, name, node)
        finally:
            self.tree.release(node)

    def rename(
        self, old: tuple[Directory, bytes], new: tuple[Directory, bytes], flags: int, pid: int
    ) -> None:
        node, target = self._existing(*old), None
        try:
            target = self.tree.lookup(*new)
            if target and target is not node and not flags and target.is_file and target.link_count == 1:
                self.activity.record("delete", target, pid)
            other = None if target is node else target
            swapped = other if flags & syscalls.RENAME_EXCHANGE else None
            with self._naming((node, swapped) if swapped else (node,), None if swapped else other, new[0]):
                self.namespace.rename(old, new, node, target, flags)
        finally:
            self.tree.release(node)
            if target is not None:
                self.tree.release(target)

    def usage(self, node: Node) -> os.statvfs_result:
        descriptor = self.coherence.opener.any(node)
        return os.fstatvfs(descriptor.fd)

    def close(self) -> None:
        self.lower.close()
        self.source.descriptors.close()

    def _write(self, node: Node, offset: int, data: bytes | memoryview, append: bool, cost: Cost) -> int:
        started_ns = time.monotonic_ns()
        cost.source_bytes = written = self.writer.write(node, offset, data, append)
        cost.source_ns = time.monotonic_ns() - started_ns
        return written

    def _naming(
        self, moved: tuple[Node, ...], unnamed: Node | None, directory: Directory
    ) -> AbstractContextManager[None]:
        """Around an operation that moves some nodes, and takes another's name in `directory` away."""
        return self.lower.moving(*moved, unnamed)

    def _existing(self, directory: Directory, name: bytes) -> Node:
        node = self.tree.lookup(directory, name)
        if node is None:
            raise os_error(errno.ENOENT)
        return node


def _open_tier(disk: "CacheDisk", table: InodeTable, options: MountOptions) -> "DiskTier":
    from dirprio.storage.tier.disk_tier import DiskTier  # a mount without a tier does not load SQLite

    return DiskTier(
        disk.folder,
        options.source,
        options.disk_size_bytes,
        options.block_size_bytes,
        options.policy,
        table.rules.rule_for,
    )
