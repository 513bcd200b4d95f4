"""Bringing the table up to date with what the watcher hears.

An event is only a hint to look: our own changes cause events too, and are found to be recorded already.
"""

import os
from contextlib import suppress

from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.watcher import (
    ARRIVED,
    ATTRIBUTES_CHANGED,
    CLOSED_AFTER_WRITING,
    LEFT,
    MODIFIED,
    WATCH_ENDED,
    Changes,
)
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import OPENED, RACY, WATCHED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.source.descriptors import WRITE
from dirprio.source.source import Source


class EventApplier:
    def __init__(self, source: Source, table: InodeTable, coherence: Coherence, tree: Tree) -> None:
        self._source = source
        self._table = table
        self._coherence = coherence
        self._tree = tree

    def start(self) -> None:
        self._coherence.watcher.start(self._follow, self._check_everything)

    def _follow(self, changes: Changes) -> None:
        by_node: dict[Node, dict[bytes, int]] = {}
        for (node, name), events in changes.items():
            by_node.setdefault(node, {})[name] = events
        held = [node for node in by_node if self._hold(node)]
        try:
            # New names first: a moved file then never lacks a name, and keeps its blocks and its rule.
            for arrivals in (True, False):
                for node in held:
                    for name, events in by_node[node].items():
                        if name and bool(events & ARRIVED) == arrivals:
                            assert isinstance(node, Directory)
                            self._check_name(node, name, events)
            for node in held:
                self._check_node(node, by_node[node].get(b"", 0))
                # A look-up may have recorded a name before we did, and that leaves the kernel's listing be.
                if any(events & (ARRIVED | LEFT) for events in by_node[node].values()):
                    with self._table.lock:
                        self._coherence.listener.node_changed(node)
            self._note_closes(changes)
        finally:
            for node in held:
                self._tree.release(node)

    def _hold(self, node: Node) -> bool:
        with self._table.lock:
            alive = self._table.by_id.get(node.id) is node
            if alive:
                self._table.hold(node)
            return alive

    def _is_suspect(self, node: Node | None, events: int) -> bool:
        """Whether events show a change by someone else, which coarse timestamps or mmap could hide."""
        if node is None:
            return False
        if isinstance(node, Directory):  # our own work in it could hide a new ACL
            return bool(events & ATTRIBUTES_CHANGED)
        if events & CLOSED_AFTER_WRITING and not self._may_have_closed(node):
            return True
        if not events & MODIFIED or self._may_have_modified(node):
            return False
        with self._table.node_lock(node):  # a write of ours is heard before it is recorded
            return not self._may_have_modified(node)

    def _may_have_modified(self, node: Node) -> bool:
        this_batch = self._coherence.watcher.next_batch - 1
        return node.modified_in >= this_batch

    def _may_have_closed(self, node: Node) -> bool:
        return bool(node.flags & OPENED) and self._source.descriptors.peek(node, WRITE) is None

    def _note_closes(self, changes: Changes) -> None:
        """Once our own close has been heard, the next is someone else's."""
        for (watched, name), events in changes.items():
            if events & CLOSED_AFTER_WRITING:
                with self._table.lock:
                    node = watched.children.get(name) if isinstance(watched, Directory) else watched
                    if node is not None and self._may_have_closed(node):
                        node.flags &= ~OPENED

    def _check_name(self, directory: Directory, name: bytes, events: int) -> None:
        before = directory.children.get(name)
        suspect = self._is_suspect(before, events)
        try:
            if not suspect and self._is_as_recorded(directory, name):
                return
            node = self._tree.look_again(directory, name, suspect)
        except OSError as error:
            node = None
            with self._table.lock:
                if isinstance(error, PermissionError):
                    self._mark_for_revalidation(directory, name, suspect)
                else:
                    self._coherence.unname(directory, name)
                self._table.drop_index(directory)
        if node is not None and node is not before and _may_be_cached(node):
            self._check_node(node, events)  # it may have been written under the name that it came from
        with self._table.lock:
            if node is not before or node is None:
                # The kernel may hold the name as absent, and a listing, whatever we have forgotten.
                if node is not None:
                    self._coherence.listener.name_changed(directory, name)
                self._coherence.listener.listing_changed(directory)
            if node is not None:
                self._table.release(node)
            self._table.balance()

    def _mark_for_revalidation(self, directory: Directory, name: bytes, suspect: bool) -> None:
        """Leave the check to the next use. A file that is open outlasts a chmod of its directory."""
        self._coherence.listener.name_changed(directory, name)
        if (node := directory.children.get(name)) is not None:
            node.expires = 0.0
            node.flags |= RACY if suspect else 0
            self._coherence.listener.node_changed(node)

    def _is_as_recorded(self, directory: Directory, name: bytes) -> bool:
        """The short way for the echo of our own change."""
        above = self._coherence.opener.directory(directory)
        with self._table.node_lock(directory):
            directory.version += 2  # a look-up that is under way may have seen what was before the event
            node = directory.children.get(name)
            index = directory.index
            listing = index.listing if index else None
            try:
                status = os.lstat(name, dir_fd=above.fd)
            except FileNotFoundError:
                return (
                    node is None
                    and index is not None
                    and (name not in listing if listing else name in index.absent)
                )
            if node is None or (listing and listing.inode_of(name) != node.inode):
                return False  # the listing was read while the file was away
            if status.st_ino ^ node.volume.inode_mask != node.inode:
                return False
            return attributes.unchanged(node.attrs, attributes.pack(status, node.inode))

    def _check_node(self, node: Node, events: int) -> None:
        if events & WATCH_ENDED:
            with self._table.lock:
                self._coherence.watcher.unwatch(node)
                if isinstance(node, Directory):
                    self._table.drop_index(node)
        try:
            self._coherence.refresh(node, self._is_suspect(node, events))
        except OSError:
            with self._table.lock:
                node.expires = 0.0

    def _check_everything(self) -> None:
        """After lost events: go over every name in every watched directory, and every watched file."""
        with self._table.lock:
            watched = [node for node in self._table.by_id.values() if node.flags & WATCHED]
        for node in watched:
            if not self._hold(node):
                continue
            try:
                if isinstance(node, Directory):
                    self._check_directory(node)
                self._check_node(node, 0)
            finally:
                self._tree.release(node)

    def _check_directory(self, directory: Directory) -> None:
        with self._table.lock:
            self._table.drop_index(directory)
            self._coherence.listener.listing_changed(directory)
            known = set(directory.children)
        for name in known:
            self._check_name(directory, name, 0)
        with suppress(OSError):
            for _, name, _, _ in self._tree.entries(directory):
                if name not in known:
                    with self._table.lock:
                        self._coherence.listener.name_changed(directory, name)


def _may_be_cached(node: Node) -> bool:
    """For a node that the caller holds once."""
    return node.is_file and bool(node.blocks or node.refcount > 1)
