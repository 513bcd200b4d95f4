"""The filesystem as the drivers see it: its parts, and every operation on a file.

Look-ups and listings are on `tree`, the making of new files on `namespace`, reading extended attributes on
`xattrs`. `daemon/parts.py` chooses the parts and puts them together.
"""

import errno
import os
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dirprio.cache.rules import PriorityTable, Rule
from dirprio.errors import os_error
from dirprio.fs.activity import Activity
from dirprio.fs.ahead.ahead import Ahead
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.tier import TierCoherence
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.device_guard import DeviceGuard
from dirprio.fs.file_data import FileData
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Blocks, Pieces
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import UNREAD, Directory, Node, Place
from dirprio.fs.inodes.priorities import Priorities
from dirprio.fs.inodes.snapshot import Snapshot
from dirprio.fs.inodes.spellings import folded
from dirprio.fs.inodes.stale import StaleNodes
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.namespace import Caller, Namespace
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.locks import Locks
from dirprio.fs.opens.open_file import SOURCE_OPEN_FLAGS, OpenFile
from dirprio.fs.plain import PlainFiles
from dirprio.fs.process_bypass import ProcessBypass
from dirprio.fs.reading import Reader
from dirprio.fs.reconnection import Reconnection
from dirprio.fs.succession import Succession
from dirprio.fs.tree import Tree, as_directory
from dirprio.fs.truncations import Truncations
from dirprio.fs.writing import Changes, Writer
from dirprio.fs.xattrs import ExtendedAttributes
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.needs import Needs
from dirprio.source.read_ahead import ReadAhead
from dirprio.source.source import Cost, Source

if TYPE_CHECKING:
    from dirprio.storage.cache_disk import CacheDisk
    from dirprio.storage.tier.disk_tier import DiskTier
    from dirprio.storage.writeback.write_back import WriteBack


@dataclass(eq=False, slots=True, kw_only=True)
class Filesystem:
    source: Source
    needs: Needs
    table: InodeTable
    dentries: Dentries
    blocks: Blocks
    rules: PriorityTable
    priorities: Priorities
    expiry: Expiry
    opener: Opener
    watcher: Watcher
    coherence: Coherence
    tree: Tree
    namespace: Namespace
    xattrs: ExtendedAttributes
    reader: Reader
    writer: Writer
    data: FileData
    plain: PlainFiles | None  # a short way for some of the changes that the others make
    opens: Opens | None  # it and the next are there if opens are followed
    locks: Locks | None
    device_guard: DeviceGuard
    activity: Activity
    stale: StaleNodes
    succession: Succession
    ahead: Ahead
    process_bypass: ProcessBypass
    reconnection: Reconnection
    read_ahead: ReadAhead | None
    disk: "CacheDisk | None"
    tier: "DiskTier | None"
    tier_coherence: TierCoherence | None
    snapshot: Snapshot | None
    write_back: "WriteBack | None"
    truncations: Truncations = field(default_factory=Truncations)

    def attributes(self, node: Node) -> bytes:
        """A node's packed attributes as last seen."""
        attrs = self.data.attributes(node)
        if (hidden := node.volume.hidden_mode_bits) and node.is_file:
            return attributes.without_mode_bits(attrs, hidden)
        return attrs

    def open(self, node: Node, flags: int, pid: int, clear_set_id: bool = False) -> OpenFile:
        assert self.opens is not None
        if (directory := node.parent) is not None and directory.ignores_case:
            self._catch_up_with_spellings(directory, node)
        if flags & os.O_TRUNC:
            self.device_guard.check(node, pid)
        opened = self.opens.open(node, flags, clear_set_id)
        if flags & os.O_TRUNC:
            self.activity.record("truncate", node, pid, 0)
        return opened

    def create(
        self, directory: Directory, name: bytes | None, mode: int, flags: int, caller: Caller
    ) -> OpenFile:
        """Its node is held for the caller too."""
        assert self.opens is not None
        node, descriptor = self.namespace.create_open(
            directory, name, mode, flags & SOURCE_OPEN_FLAGS, caller
        )
        return self.opens.adopt(node, flags, descriptor)

    def descriptor_of(self, handle: int) -> Descriptor | None:
        """The source's side of a program's open, if it has one."""
        opened = self.opens.by_handle.get(handle) if self.opens else None
        return None if opened is None else opened.descriptor

    def is_append(self, node: Node, offset: int) -> bool:
        """For a write through a descriptor with O_APPEND: the kernel does not tell us of RWF_NOAPPEND."""
        size_bytes = attributes.SIZE.unpack_from(self.data.attributes(node))[0]
        return self.table.is_append(node, offset, size_bytes)

    def cached_read(self, node: Node, offset: int, length: int, pid: int) -> Pieces | None:
        """The bytes, or None if getting them might block."""
        if self.process_bypass.is_in_use and self.process_bypass.rule_for(node, pid):
            return None
        if node.flags & UNREAD:
            self.table.note_pages_in_kernel(node)
        pieces = self.data.cached_read(node, offset, length)
        if self.truncations.recent and _is_short(pieces, length) and self.truncations.holds_up(node, pid):
            return None
        if pieces:
            self.activity.note_read(node, pid, offset, sum(map(len, pieces)))
        return pieces

    def read(self, node: Node, offset: int, length: int, pid: int) -> Pieces:
        if node.flags & UNREAD:
            self.table.note_pages_in_kernel(node)
        cost = Cost()
        if self.process_bypass.is_in_use:
            cost.bypass = self.process_bypass.rule_for(node, pid)
        pieces = self.data.read(node, offset, length, cost)
        if self.truncations.recent and _is_short(pieces, length):
            self.truncations.wait(node, pid)
        self.activity.note_read(node, pid, offset, sum(map(len, pieces)), cost)
        return pieces

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        pid: int,
        append: bool,
        clear_set_id: bool = False,
        through: Descriptor | None = None,
    ) -> int:
        """`data` may be overwritten once this returns."""
        if clear_set_id:
            self.writer.clear_set_id(node)
        if node.flags & UNREAD:
            self.table.note_pages_in_kernel(node)
        if self.truncations.recent:
            self.truncations.note_write(node)
        activity = self.activity
        cost = Cost() if activity.recording else None
        written = self.data.write(node, offset, data, append, through, cost)
        if cost is not None or activity.sampler is not None:
            activity.note_write(node, pid, offset, written, cost)
        return written

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None:
        self.data.allocate(node, mode, offset, length)

    def seek(self, node: Node, offset: int, whence: int) -> int:
        """Find data or a hole."""
        return self.data.seek(node, offset, whence)

    def sync(self, node: Node, data_only: bool, pid: int, through: Descriptor | None = None) -> None:
        self.data.sync(node, data_only, through)
        if not isinstance(node, Directory):
            self.activity.record("fsync", node, pid)

    def change(self, node: Node, changes: Changes, pid: int) -> None:
        if changes.size_bytes is None:
            self.data.change(node, changes)
            return
        if changes.size_bytes == 0:
            self.device_guard.check(node, pid)
        with self.truncations.truncating(node, pid):
            self.data.change(node, changes)
        self.activity.record("truncate", node, pid, changes.size_bytes)

    def set_xattr(
        self, node: Node, name: bytes, value: bytes | None, flags: int = 0, clear_set_gid: bool = False
    ) -> None:
        """Set an extended attribute, or with None remove it."""
        with self.data.setting_xattr(node, name):
            self.xattrs.set(node, name, value, flags, clear_set_gid)

    def link(self, node: Node, directory: Directory, name: bytes) -> Node:
        with self.data.settled(node):
            return self.namespace.link(node, directory, name)

    def remove(self, directory: Directory, name: bytes, is_directory: bool, pid: int) -> None:
        """Unlink or rmdir."""
        node = self._existing(directory, name)
        try:
            if isinstance(node, Directory) != is_directory:
                raise os_error(errno.ENOTDIR if is_directory else errno.EISDIR)
            self.device_guard.check(node, pid)
            if node.is_file and node.link_count == 1:
                self.activity.record("delete", node, pid)
            with self._naming((), node, directory):
                self.namespace.remove(directory, name, node)
        finally:
            self.tree.release(node)

    def rename(self, old: Place, new: Place, flags: int, pid: int) -> None:
        node, target = self._existing(*old), None
        try:
            target = self.tree.lookup(*new)
            if target is not None and not self._differ_only_in_case(old, new):
                self._prepare_to_unname(*new, target)
            elif target is not None and target is not node:  # another node for the same file, which stays
                self.dentries.unlink_name(*new)
                self.tree.release(target)
                target = None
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

    def usage(self, node: Node, pid: int) -> os.statvfs_result:
        self.data.before_statfs(pid)
        self.source.descriptors.free_space()
        descriptor = self.opener.any(node)
        return os.fstatvfs(descriptor.fd)

    def add_rule(self, rule: Rule) -> None:
        """Set a rule on a directory that exists, in place of any other there."""
        with self.tree.at(rule.path) as node:
            self.priorities.add(rule, as_directory(node))

    def close(self) -> None:
        self.ahead.close()
        try:
            self.data.close()
            if self.snapshot is not None:
                self.snapshot.save()
        finally:
            if self.read_ahead is not None:
                self.read_ahead.close()
            if self.tier is not None:
                self.tier.close()
            self.source.close()

    def _naming(
        self, moved: tuple[Node, ...], unnamed: Node | None, directory: Directory
    ) -> AbstractContextManager[None]:
        """Around an operation that moves some nodes, and takes another's name in `directory` away."""
        settling = self.data.naming(moved, unnamed, directory)
        return (
            settling if self.tier_coherence is None else self.tier_coherence.moving(settling, *moved, unnamed)
        )

    def _differ_only_in_case(self, old: Place, new: Place) -> bool:
        return old[0] is new[0] and old[0].ignores_case and folded(old[1]) == folded(new[1])

    def _existing(self, directory: Directory, name: bytes) -> Node:
        node = self.tree.lookup(directory, name)
        if node is None:
            raise os_error(errno.ENOENT)
        self._prepare_to_unname(directory, name, node)
        return node

    def _prepare_to_unname(self, directory: Directory, name: bytes, node: Node) -> None:
        if self.opens is not None:
            self.opens.finish_releases(node)
        if directory.ignores_case:
            for spelling, other in self.dentries.other_spellings(directory, name):
                with suppress(OSError), self.data.settled(other):
                    self.dentries.unlink_name(directory, spelling)
            self.dentries.expire_listing(directory)

    def _catch_up_with_spellings(self, directory: Directory, node: Node) -> None:
        """A FUSE source gives each spelling of a name its own inode, so one file can have several nodes."""
        for _, other in self.dentries.other_spellings(directory, node.name):
            if other is not node:
                with self.data.settled(other):
                    self.coherence.refresh(node, suspect=True)


def _is_short(pieces: Pieces | None, length: int) -> bool:
    return pieces is not None and sum(map(len, pieces)) < length
