"""A node's life, its attributes and their validity."""

import _thread
import os
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.expiry import has_own_time
from dirprio.fs.inodes.listener import Listener
from dirprio.fs.inodes.nodes import (
    ESTIMATED,
    FOLDS_CASE,
    FROZEN,
    OPENED,
    RACY,
    SHRUNK,
    STREAM,
    UNLINKED,
    UNREAD,
    WATCHED,
    WRITTEN,
    Directory,
    Node,
    Xattrs,
)
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.descriptors import WRITE

_NODE_LOCKS = 1021


class NodeLocks:
    """Several node locks, taken in one fixed order."""

    def __init__(self, locks: list[Any]) -> None:
        self._locks = locks

    def __enter__(self) -> None:
        for lock in self._locks:
            lock.acquire()

    def __exit__(self, *_: object) -> None:
        for lock in self._locks:
            lock.release()


class InodeTable:
    def __init__(self, store: NodeStore) -> None:
        self.by_id: Mapping[int, Node] = store.by_id
        self._store = store
        self._lock = store.lock
        # Each volume has its own, so that one which hangs holds none that another needs.
        self._node_locks: dict[int, Any] = defaultdict(_thread.RLock)

    def listen(self, listener: Listener) -> None:
        self._store.listener = listener

    def node_lock(self, node: Node) -> AbstractContextManager[bool]:
        return self._node_locks[node.id % _NODE_LOCKS | node.volume.lock_group]  # type: ignore[no-any-return]

    def node_locks(self, *nodes: Node | None) -> NodeLocks:
        places = sorted({node.id % _NODE_LOCKS | node.volume.lock_group for node in nodes if node})
        return NodeLocks([self._node_locks[at] for at in places])

    def two_node_locks(
        self, one: Node, other: Node
    ) -> tuple[AbstractContextManager[bool], AbstractContextManager[bool]]:
        """In the order in which they must be taken. The nodes are of one volume."""
        first, second, group = one.id % _NODE_LOCKS, other.id % _NODE_LOCKS, one.volume.lock_group
        if first > second:
            first, second = second, first
        return self._node_locks[first | group], self._node_locks[second | group]

    def add_root(self, root: Directory) -> None:
        with self._lock:
            self._store.add(root)
            self._store.hold(root)

    def hold(self, node: Node) -> bool:
        """Take a reference, unless the node has been dropped."""
        with self._lock:
            if self.by_id.get(node.id) is not node:
                return False
            self._store.hold(node)
            return True

    def release(self, node: Node, count: int = 1) -> None:
        with self._lock:
            self._store.release(node, count)

    def path(self, node: Node) -> bytes | None:
        """Unlike `Node.path`, it never catches a rename half recorded."""
        with self._lock:
            return node.path()

    def was_replaced(self, node: Node) -> bool:
        """Whether someone else took a node's last name."""
        with self._lock:
            return node.parent is None and not node.flags & UNLINKED

    def mark_watched(self, node: Node) -> None:
        with self._lock:
            node.flags |= WATCHED

    def end_watch(self, node: Node) -> None:
        with self._lock:
            self._store.end_watch(node)
            if isinstance(node, Directory):
                self._store.drop_index(node)

    def watched_nodes(self) -> list[Node]:
        with self._lock:
            return [node for node in self.by_id.values() if node.flags & WATCHED]

    def renew(self, node: Node, status: os.stat_result) -> None:
        """Start a new time to live for a node that was just found, under its name, to have this status."""
        with self._lock:
            self._store.renew(node, status)

    def expire(self, node: Node) -> None:
        """Have a node revalidated at its next use."""
        node.expires = 0.0

    def expire_name(self, directory: Directory, name: bytes, suspect: bool) -> None:
        """The same for a name, in the kernel too. With `suspect`, equal attributes will prove nothing."""
        with self._lock:
            listener = self._store.listener
            listener.name_changed(directory, name)
            if (node := directory.children.get(name)) is not None:
                node.expires = 0.0
                node.flags |= RACY if suspect else 0
                listener.node_changed(node)

    def record_as_expected(self, node: Node, attrs: bytes, times_set_in: int | None = None) -> None:
        """Take in attributes that spoil nothing that is cached. Needs the node lock.

        They differ at most in access time and block count, or by our own change to a plain node.
        """
        node.attrs = attrs
        if times_set_in is not None:
            node.modified_in = times_set_in

    def record_foreign_change(self, node: Node, attrs: bytes) -> None:
        """Needs the node lock.

        The kernel ignores the attributes in a reply that an invalidation has overtaken. If each check of a
        racy file sent one, it would never learn the new size; so none is sent while it has nothing to drop.
        """
        with self._lock:
            self._store.kernel_sizes.note_foreign_change(node, attrs)
            is_spared = node.flags & UNREAD and node.flags & RACY and attributes.unchanged(node.attrs, attrs)
            if node.is_file and attributes.SIZE.unpack_from(attrs)[0] != node.size_bytes:
                node.flags |= UNREAD
            node.attrs = attrs
            node.flags &= ~ESTIMATED
            self._store.invalidate(node, in_kernel=not is_spared)

    def note_pages_in_kernel(self, node: Node) -> None:
        """Before a read or a write is served."""
        with self._lock:
            node.flags &= ~UNREAD

    def mark_shrunk(self, node: Node) -> None:
        with self._lock:
            node.flags |= SHRUNK

    def note_end_told(self, node: Node, end: int) -> None:
        """The kernel will take a file to be no longer than this."""
        with self._lock:
            if end <= node.size_bytes:
                node.flags &= ~SHRUNK

    def record_own_change(self, node: Node, attrs: bytes, times_set_in: int | None = None) -> None:
        """Take in the attributes after our own change that left the contents alone. Needs the node lock.

        `times_set_in` is the watcher's next batch, if the change set the times.
        """
        with self._lock:
            old_attrs = node.attrs
            was_written = node.is_file and not attributes.same_size_and_mtime(old_attrs, attrs)
            if was_written:
                self._store.kernel_sizes.note_foreign_change(node, attrs)
            node.attrs = attrs
            node.flags &= ~ESTIMATED
            if times_set_in is not None:
                node.modified_in = times_set_in
            elif was_written:
                self._store.invalidate(node)  # by someone else, while we were at it
            if node.needs_watch:
                node.expires = min(node.expires, time.monotonic())
            for notify in self._store.on_own_change:
                notify(node, old_attrs, 0, 0)

    def invalidate(self, node: Node) -> None:
        """Forget a node's contents, here and in the kernel."""
        with self._lock:
            self._store.invalidate(node)

    def known_files(self) -> list[Node]:
        with self._lock:
            return [node for node in self.by_id.values() if not isinstance(node, Directory)]

    def invalidate_in_kernel(self, node: Node) -> None:
        with self._lock:
            self._store.listener.node_changed(node)

    def evict(self, top: Node) -> None:
        """Forget the contents and listings at and below a node."""
        with self._lock:
            nodes = top.known_nodes()
        for node in nodes:
            with self._lock:  # taken anew, so that hits are answered in between
                if node.volume.remote or has_own_time(node):
                    self._store.expire(node)
                if isinstance(node, Directory):
                    self._store.drop_index(node)
                else:
                    self._store.invalidate(node)

    def mark_written(self, node: Node, opened: bool = False) -> None:
        """Note that we are changing a node; with `opened`, through a descriptor that is open for writing."""
        if opened or not node.flags & WRITTEN:
            with self._lock:
                node.flags |= WRITTEN | (OPENED if opened else 0)

    def begin_stream(self, node: Node) -> None:
        """A program has created or emptied a file, and has it open for writing."""
        if node.volume.kind.close_matters:
            with self._lock:
                node.flags |= STREAM

    def end_stream(self, node: Node) -> None:
        with self._lock:
            node.flags &= ~STREAM

    def freeze(self, node: Node) -> None:
        """Keep a replaced file's attributes as they are."""
        with self._lock:
            node.flags |= FROZEN

    def mark_folds_case(self, directory: Directory) -> None:
        with self._lock:
            directory.flags |= FOLDS_CASE

    def is_append(self, node: Node, offset: int, size_bytes: int) -> bool:
        """For a write through a descriptor with O_APPEND, to a file that we show with this size."""
        with self._lock:
            return self._store.kernel_sizes.is_append(node, offset, size_bytes)

    def note_close_events(self, watched: Node, names: list[bytes]) -> None:
        """Once inotify has reported our own close of a file, the next close is someone else's."""
        peek = self._store.descriptors.peek
        with self._lock:
            for node in map(
                watched.children.get if isinstance(watched, Directory) else lambda _: watched, names
            ):
                if node is not None and peek(node, WRITE) is None:
                    node.flags &= ~OPENED

    def record_xattrs(self, node: Node, xattrs: Xattrs | None) -> None:
        """None: they must be read again."""
        node.xattrs = xattrs

    def record_target(self, symlink: Node, target: bytes) -> None:
        symlink.target = target
