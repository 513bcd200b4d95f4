"""How long what is cached about a node may be believed, and what happens when it proves out of date."""

import errno
import os
import time

from dirprio.fs.coherence.opener import Opener, os_error
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import FOREVER, RACY, RETIRED, ROOT_ID, UNLINKED, WATCHED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.options import DEFAULT_REVALIDATE_SECONDS
from dirprio.source.descriptors import READ, WRITE, Descriptor
from dirprio.source.source import Source


class Listener:
    """Hears of what the kernel may have wrong. It is called under the lock: no blocking."""

    def node_changed(self, node: Node) -> None:
        pass

    def listing_changed(self, directory: Directory) -> None:
        pass

    def name_changed(self, directory: Directory, name: bytes, former: Node | None = None) -> None:
        pass

    def name_moved(self, old: tuple[Directory, bytes], new: tuple[Directory, bytes]) -> None:
        """A rename through the mount, whose caller may have had a stale idea of what it moved."""

    def formers(self, directory: Directory, name: bytes) -> list[Directory]:
        """The directories that have lost a name, and that the kernel may still take it for."""
        return []


class Coherence:
    def __init__(self, source: Source, table: InodeTable, revalidate_seconds: float | None) -> None:
        self._source = source
        self._table = table
        self._by_time_only = revalidate_seconds is not None
        self.revalidate_seconds = (
            DEFAULT_REVALIDATE_SECONDS if revalidate_seconds is None else revalidate_seconds
        )
        self.listener = Listener()
        self.watcher = Watcher(self.revalidate_seconds)
        self.opener = Opener(source, table, self.unlink_all_names)
        table.on_drop.append(self.watcher.unwatch)

    @property
    def timed(self) -> bool:
        """Whether checking by time is the rule on this mount, rather than the exception."""
        return self._by_time_only or self._source.root_volume.remote

    @property
    def fallback(self) -> str | None:
        """Why the source, or some of it, is being checked by time although that was not asked for."""
        if self._source.root_volume.remote:
            return "the source is a network or FUSE filesystem"
        return self.watcher.fallback

    def names_expiry(self, directory: Directory) -> float:
        """Until when something just learned about the names in a directory holds."""
        now = time.monotonic()
        if directory.flags & WATCHED and not self._by_time_only and now > self.watcher.distrusted_until:
            return FOREVER
        return now + self.revalidate_seconds

    def needs_watch(self, node: Node) -> bool:
        """A parent's watch misses a directory's entries, and writes through a file's other names."""
        if node.flags & WATCHED or node.volume.remote:
            return False
        return isinstance(node, Directory) or node.link_count > 1

    def watch(self, node: Node, descriptor: Descriptor) -> None:
        """Watch a node if it needs that. It must be checked afterwards, for a change just before."""
        if self.needs_watch(node) and self.watcher.watch(node, descriptor):
            with self._table.lock:
                node.flags |= WATCHED

    def renew(self, node: Node) -> None:
        """Start a new term for a node that was just seen under its name. Needs the lock."""
        above = node if node.id == ROOT_ID else node.parent
        if isinstance(above, Directory) and not node.volume.remote and not self.needs_watch(node):
            node.expires = self.names_expiry(above)
        else:
            node.expires = time.monotonic() + self.revalidate_seconds

    def note_age(self, node: Node, status: os.stat_result) -> None:
        """Mark a node that no watch covers and whose timestamps may yet hide a change. Needs the lock."""
        node.flags &= ~RACY
        if node.expires != FOREVER:
            tick_ns = 20_000_000 if status.st_ctime_ns % 1_000_000_000 else 2_000_000_000
            if abs(time.time_ns() - status.st_ctime_ns) < tick_ns:
                node.flags |= RACY

    def refresh(self, node: Node, suspect: bool = False) -> None:
        """Check a node against the source and renew it. With `suspect`, equal attributes prove nothing."""
        with self._table.node_lock(node):
            descriptor = self.opener.by_name(node)
            self.watch(node, descriptor)
            self._source.metadata_reads += 1
            status = self.verify(node, descriptor, suspect or bool(node.flags & RACY))
            with self._table.lock:
                self.renew(node)
                self.note_age(node, status)

    def verify(self, node: Node, descriptor: Descriptor, suspect: bool = False) -> os.stat_result:
        """Compare a node with its open file, and forget what is out of date. Needs the node lock."""
        status = os.fstat(descriptor.fd)
        attrs = attributes.pack(status, node.inode)
        if not suspect and attributes.unchanged(node.attrs, attrs):
            node.attrs = attrs
            return status
        replaced = not node.volume.stable_inodes and not self.opener.is_same_file(node, status, descriptor.fd)
        with self._table.lock:
            if replaced and not node.flags & UNLINKED:
                self.unlink_all_names(node)
                raise os_error(errno.ESTALE)
            node.attrs = attrs
            self.invalidate(node)
        return status

    def still_holds(self, node: Node, attrs: bytes) -> bool:
        """Whether a file in the source is as `attrs` describe it. It needs no turn and records nothing."""
        return attributes.unchanged(attrs, attributes.pack(self.opener.any(node).status(), node.inode))

    def adopt(self, node: Node, descriptor: Descriptor, times_set: bool = False) -> None:
        """Take in the attributes after our own change that left the contents alone. Needs the node lock."""
        attrs = attributes.pack(os.fstat(descriptor.fd), node.inode)
        with self._table.lock:
            old_attrs, node.attrs = node.attrs, attrs
            if times_set:
                node.modified_in = self.watcher.next_batch
            elif node.is_file and not attributes.same_size_and_mtime(old_attrs, attrs):
                self.invalidate(node)  # someone else wrote it while we were at it
            if self.needs_watch(node):
                node.expires = min(node.expires, time.monotonic())

    def invalidate(self, node: Node) -> None:
        """Forget a node's contents, here and in the kernel. Needs the lock."""
        node.version += 2
        node.target = node.xattrs = None
        if not isinstance(node, Directory):
            self._table.drop_blocks(node)
            if node.volume.remote:  # an open file may go on showing what was there when it was opened
                self._source.descriptors.release_reader(node)
        elif not node.flags & WATCHED:
            self._table.drop_index(node)
        self.listener.node_changed(node)
        self._table.balance()

    def unname(self, directory: Directory, name: bytes) -> None:
        """Record that someone else took a name away. Needs the lock."""
        node = self._table.detach(directory, name)
        self.listener.name_changed(directory, name, node)
        if node is None or node.parent is not None:
            return
        descriptors = self._source.descriptors
        still_open = descriptors.peek(node, WRITE) or descriptors.peek(node, READ)
        if not node.volume.stable_inodes:
            self._table.retire(node)
        if node.flags & RETIRED or still_open is None:
            descriptors.release(node)
        else:
            descriptors.pin(node, still_open)
        node.expires = min(node.expires, time.monotonic() + self.revalidate_seconds)

    def unlink_all_names(self, node: Node) -> None:
        """Record that none of a node's names leads to it any more. Needs the lock."""
        for directory, name in node.names():
            self.unname(directory, name)
            self._table.drop_index(directory)  # the name may be there still, for another file
        self._table.balance()
