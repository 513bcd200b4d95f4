"""Bringing the table up to date with the source's inotify events.

An event is only a hint to look: our own changes cause events too, and are found to be recorded already.
"""

import functools
import operator
from contextlib import suppress

from dirprio.fs.coherence.echoes import Echoes, is_temporary
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.watcher import (
    ARRIVED,
    CLOSED_AFTER_WRITING,
    LEFT,
    UNMOUNTED,
    WATCH_ENDED,
    Changes,
    Watcher,
)
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.source.source import Source


class EventApplier:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, coherence: Coherence,
        watcher: Watcher, tree: Tree,
    ) -> None:  # fmt: skip
        self._echoes = Echoes(source, table, dentries, opener, watcher)
        self._volumes = source.volumes
        self._table = table
        self._dentries = dentries
        self._coherence = coherence
        self._watcher = watcher
        self._tree = tree

    def start(self) -> None:
        self._watcher.start(self._apply, self._check_everything, self._check_mountpoints)

    def _apply(self, changes: Changes) -> None:
        held = {node: heard for node, heard in changes.items() if self._table.hold(node)}
        try:
            news = {
                node: self._echoes.news(node, heard)
                for node, heard in held.items()
                if isinstance(node, Directory)
            }
            # New names first: a moved file then never lacks a name, and keeps its blocks and its rule.
            for arrivals in (True, False):
                for directory, heard in news.items():
                    for name, events in heard.items():
                        if bool(events & ARRIVED) == arrivals:
                            self._check_name(directory, name, events)
            for node, heard in held.items():
                self._check_node(node, heard.get(b"", 0))
                # A look-up may have recorded a name before we did, and that leaves the kernel's listing be.
                if functools.reduce(operator.or_, heard.values()) & (ARRIVED | LEFT):
                    self._table.invalidate_in_kernel(node)
            for node, heard in held.items():
                closed = [name for name, events in heard.items() if events & CLOSED_AFTER_WRITING]
                self._table.note_close_events(node, closed)
        finally:
            for node in held:
                self._tree.release(node)

    def _check_name(self, directory: Directory, name: bytes, events: int) -> None:
        before = directory.children.get(name)
        if before is None and not events & (ARRIVED | LEFT) and is_temporary(name):
            self._check_temporary(int(name[1:]) ^ directory.volume.inode_mask, events)
        suspect = self._echoes.is_suspect(before, events)
        if not suspect and not self._echoes.unrecorded(directory, [(name, events)]):
            return
        try:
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

    def _check_node(self, node: Node, events: int) -> None:
        if events & UNMOUNTED:
            self._volumes.forget(node.volume)
            self._dentries.unlink_all_names(node)
        if events & WATCH_ENDED:
            self._table.end_watch(node)
        try:
            self._coherence.refresh(node, self._echoes.is_suspect(node, events))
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
