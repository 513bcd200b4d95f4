"""Bringing the table up to date with the source's inotify events.

An event is only a hint to look: our own changes cause events too, and are found to be recorded already.
"""

import os
from contextlib import suppress

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.watcher import (
    ARRIVED,
    ATTRIBUTES_CHANGED,
    CLOSED_AFTER_WRITING,
    LEFT,
    MODIFIED,
    UNMOUNTED,
    WATCH_ENDED,
    Changes,
    Watcher,
)
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import OPENED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.source.descriptors import WRITE
from dirprio.source.source import Source


class EventApplier:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, coherence: Coherence,
        watcher: Watcher, tree: Tree,
    ) -> None:  # fmt: skip
        self._descriptors = source.descriptors
        self._volumes = source.volumes
        self._table = table
        self._dentries = dentries
        self._opener = opener
        self._coherence = coherence
        self._watcher = watcher
        self._tree = tree

    def start(self) -> None:
        self._watcher.start(self._apply, self._check_everything, self._check_mountpoints)

    def _apply(self, changes: Changes) -> None:
        by_node: dict[Node, dict[bytes, int]] = {}
        for (node, name), events in changes.items():
            by_node.setdefault(node, {})[name] = events
        held = [node for node in by_node if self._table.hold(node)]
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
                    self._table.invalidate_in_kernel(node)
            for (watched, name), events in changes.items():
                if events & CLOSED_AFTER_WRITING:
                    self._table.note_close_event(watched, name, self._may_have_closed)
        finally:
            for node in held:
                self._tree.release(node)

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
        with self._table.node_lock(node):  # the event of our own write can come before its record
            return not self._may_have_modified(node)

    def _may_have_modified(self, node: Node) -> bool:
        this_batch = self._watcher.next_batch - 1
        return node.modified_in >= this_batch

    def _may_have_closed(self, node: Node) -> bool:
        return bool(node.flags & OPENED) and self._descriptors.peek(node, WRITE) is None

    def _check_name(self, directory: Directory, name: bytes, events: int) -> None:
        before = directory.children.get(name)
        if before is None and not events & (ARRIVED | LEFT) and name[:1] == b"#" and name[1:].isdigit():
            self._check_temporary(int(name[1:]) ^ directory.volume.inode_mask, events)
        suspect = self._is_suspect(before, events)
        try:
            if not suspect and self._is_as_recorded(directory, name, events):
                return
            node = self._tree.look_again(directory, name, suspect)
        except OSError as error:
            self._give_up(directory, name, suspect, error)
            node = None
        if node is None:
            self._dentries.invalidate_in_kernel(directory, None, listing=True)
            return
        if node is not before:
            if _may_be_cached(node):
                self._check_node(node, events)  # it may have been written under the name that it came from
            # The kernel may have a negative dentry and a listing, whatever we have forgotten.
            self._dentries.invalidate_in_kernel(directory, name, listing=True)
        self._tree.release(node)

    def _check_temporary(self, inode: int, events: int) -> None:
        """A file that was opened with O_TMPFILE is reported under its number, even once it has a name."""
        if (node := self._dentries.with_number(inode)) is not None and self._table.hold(node):
            try:
                self._check_node(node, events)
            finally:
                self._tree.release(node)

    def _give_up(self, directory: Directory, name: bytes, suspect: bool, error: OSError) -> None:
        """The source would not say what a name leads to."""
        if isinstance(error, PermissionError):  # a file that is open outlasts a chmod of its directory
            self._table.expire_name(directory, name, suspect)
        else:
            self._dentries.unlink_name(directory, name)
        self._dentries.forget_listing(directory)

    def _is_as_recorded(self, directory: Directory, name: bytes, events: int) -> bool:
        """The short way for the echo of our own change."""
        with self._table.node_lock(directory):
            self._dentries.note_names_changed(directory)
            node = directory.children.get(name)
            index = directory.index
            listing = index.listing if index else None
            is_absent = (
                node is None
                and index is not None
                and (name not in listing if listing else name in index.absent)
            )
            # We keep nothing that a write could spoil, and a name that came back would have said so.
            if node is None and events and not events & ARRIVED and (is_absent or not events & LEFT):
                return True
            above = self._opener.directory(directory)
            try:
                status = os.lstat(name, dir_fd=above.fd)
            except FileNotFoundError:
                return is_absent
            if node is None or (listing and listing.inode_of(name) != node.inode):
                return False  # the listing was read while the file was away
            if status.st_ino ^ node.volume.inode_mask != node.inode:
                return False
            return attributes.unchanged(node.attrs, attributes.pack(status, node.inode))

    def _check_node(self, node: Node, events: int) -> None:
        if events & UNMOUNTED:
            self._volumes.forget(node.volume)
            self._dentries.unlink_all_names(node)
        if events & WATCH_ENDED:
            self._table.end_watch(node)
        try:
            self._coherence.refresh(node, self._is_suspect(node, events))
        except OSError:
            self._table.expire(node)

    def _check_mountpoints(self) -> None:
        """inotify says nothing when a filesystem is mounted on a name."""
        for path in self._volumes.changed_mountpoints():
            *above, name = path.split(b"/")
            directory, known = self._dentries.walk(self._tree.root, above)
            try:
                if known == len(above) and isinstance(directory, Directory) and name in directory.children:
                    self._dentries.unlink_name(directory, name)
            finally:
                self._tree.release(directory)

    def _check_everything(self) -> None:
        """After lost events: go over every name in every watched directory, and every watched file."""
        for node in self._table.watched_nodes():
            if not self._table.hold(node):
                continue
            try:
                if isinstance(node, Directory):
                    self._check_directory(node)
                self._check_node(node, 0)
            finally:
                self._tree.release(node)

    def _check_directory(self, directory: Directory) -> None:
        known = self._dentries.invalidate_listing(directory)
        for name in known:
            self._check_name(directory, name, 0)
        with suppress(OSError):
            for _, name, _, _ in self._tree.entries(directory):
                if name not in known:
                    self._dentries.invalidate_in_kernel(directory, name, listing=False)


def _may_be_cached(node: Node) -> bool:
    """For a node that the caller holds once."""
    return node.is_file and bool(node.blocks or node.refcount > 1)
