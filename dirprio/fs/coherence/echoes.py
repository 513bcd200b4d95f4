"""Telling the inotify events of our own changes from other people's. inotify does not say who made one."""

import os

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.watcher import (
    ARRIVED,
    ATTRIBUTES_CHANGED,
    CLOSED_AFTER_WRITING,
    LEFT,
    MODIFIED,
    MOVED_IN,
    Heard,
    Watcher,
)
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import OPENED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import WRITE
from dirprio.source.source import Source

_NAMES_AT_ONCE = 128  # under one hold of their directory's lock

_Events = list[tuple[bytes, int]]  # names, with their event bits


class Echoes:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, watcher: Watcher
    ) -> None:
        self._descriptors = source.descriptors
        self._table = table
        self._dentries = dentries
        self._opener = opener
        self._watcher = watcher

    def news(self, directory: Directory, heard: Heard) -> Heard:
        """The events for a directory's names that our own changes do not explain."""
        news: Heard = {}
        harmless: _Events = []
        for name, events in heard.items():
            node = directory.children.get(name)
            if is_temporary(name) if node is None else self._looks_suspect(node, events):
                news[name] = events
            elif name:
                harmless.append((name, events))
        for at in range(0, len(harmless), _NAMES_AT_ONCE):
            news.update(self.unrecorded(directory, harmless[at : at + _NAMES_AT_ONCE]))
        return news

    def is_suspect(self, node: Node | None, events: int) -> bool:
        """Whether events show a change by someone else, which coarse timestamps or mmap could hide."""
        if node is None or not self._looks_suspect(node, events):
            return False
        with self._table.node_lock(node):  # the event of our own write can come before its record
            return self._looks_suspect(node, events)

    def unrecorded(self, directory: Directory, names: _Events) -> _Events:
        """Those that the source does not have just as the table does."""
        with self._table.node_lock(directory):
            self._dentries.note_names_changed(directory)
            try:
                return self._compare(directory, names)
            except OSError:  # a proper look meets the same error
                return names

    def _looks_suspect(self, node: Node, events: int) -> bool:
        if type(node) is Directory:  # our own work in it could hide a new ACL
            return events & ATTRIBUTES_CHANGED != 0
        if events & CLOSED_AFTER_WRITING and (not node.flags & OPENED or self._descriptors.peek(node, WRITE)):
            return True
        return events & MODIFIED != 0 and node.modified_in < self._watcher.next_batch - 1

    def _compare(self, directory: Directory, names: _Events) -> _Events:
        index = directory.index
        listing = index.listing if index else None
        above = None
        different = []
        for name, events in names:
            node = directory.children.get(name)
            is_absent = (
                node is None
                and index is not None
                and (name in index.absent if listing is None else name not in listing)
            )
            # We keep nothing that a write could spoil, and a name that came back would have said so.
            if node is None and events and not events & ARRIVED and (is_absent or not events & LEFT):
                continue
            above = above or self._opener.directory(directory)
            try:
                status = os.lstat(name, dir_fd=above.fd)
            except FileNotFoundError:
                if is_absent:
                    continue
            else:
                if (
                    node is not None
                    and status.st_ino ^ node.volume.inode_mask == node.inode
                    and attributes.unchanged(node.attrs, attributes.pack(status, node.inode))
                    # The listing may have been read while the file was away.
                    and (
                        (events and not events & (LEFT | MOVED_IN))
                        or listing is None
                        or listing.inode_of(name) == node.inode
                    )
                ):
                    continue
            different.append((name, events))
        return different


def is_temporary(name: bytes) -> bool:
    """A file that was opened with O_TMPFILE is reported under its number, even once it has a name."""
    return name[:1] == b"#" and name[1:].isdigit()
