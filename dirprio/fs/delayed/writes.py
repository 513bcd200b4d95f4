"""Files' data with --write-back: writes are delayed, and what could overtake them settles them first.

Settling waits for write-out, which needs the node lock, so it always comes before any node lock is taken.
"""

import dataclasses
import functools
import os
import stat
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from dirprio.errors import DirprioError
from dirprio.fs.delayed.closes import DelayedCloses
from dirprio.fs.delayed.overlay import OverlayReader, overlaid_attributes, overlaid_seek
from dirprio.fs.delayed.target import Below, NodeTarget
from dirprio.fs.file_data import WriteThrough
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import STREAM, Directory, Node
from dirprio.fs.process_names import short_name
from dirprio.fs.writing import Changes
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Cost
from dirprio.source.stamp import CLOCK_TICK_NS, SECOND_NS
from dirprio.source.syscalls import UTIME_OMIT
from dirprio.storage.writeback.write_back import WriteBack

_CLOCK_REALTIME_COARSE = 5  # the clock that the source stamps files with
_ALWAYS_FITS_BYTES = (1 << 31) - 1  # the largest file that every filesystem can hold
_SET_ID, _CAPABILITIES = stat.S_ISUID | stat.S_ISGID, b"security.capability"


class DelayedWrites:
    """A `FileData`. What it cannot delay, it passes to `direct`."""

    def __init__(
        self, write_back: WriteBack, reader: OverlayReader, direct: WriteThrough, below: Below
    ) -> None:
        self.write_back = write_back
        self.cached_read = reader.cached_read
        self.read = reader.read
        closes = DelayedCloses(write_back, direct, below.table)
        self.opening, self.flush, self.release = closes.opening, closes.flush, closes.release
        self._direct = direct
        self._below = below
        self._blocks = below.blocks
        self._opener = below.opener
        self._writer = below.writer

    def attributes(self, node: Node) -> bytes:
        overlay = self.write_back.overlay(node)
        return node.attrs if overlay is None else overlaid_attributes(node.attrs, overlay)

    def allocate(self, node: Node, mode: int, offset: int, length: int) -> None:
        with self.write_back.settled(node):
            self._direct.allocate(node, mode, offset, length)

    def seek(self, node: Node, offset: int, whence: int) -> int:
        seek_beneath = functools.partial(self._direct.seek, node)
        if node not in self.write_back.files:
            return seek_beneath(offset, whence)
        next_dirty = functools.partial(self.write_back.next_range, node)
        return overlaid_seek(offset, whence, self._size_bytes(node), next_dirty, seek_beneath)

    def sync(self, node: Node, data_only: bool, through: Descriptor | None) -> None:
        if not self.write_back.fsync(node):
            self._direct.sync(node, data_only, through)

    def change(self, node: Node, changes: Changes) -> None:
        if self._only_touches(node, changes) and self.write_back.touch(node, _now_ns(node)):
            return
        if changes.size_bytes is not None:
            truncation = Changes(size_bytes=changes.size_bytes, clear_set_id=changes.clear_set_id)
            with self.write_back.truncating(node, changes.size_bytes):
                self._direct.change(node, truncation)
            if changes == truncation:
                return
            changes = dataclasses.replace(changes, size_bytes=None)
        sets_mtime = changes.times is not None and changes.times[1][1] != UTIME_OMIT
        with self._changing_attributes(node, bool((changes.mode or 0) & _SET_ID), sets_mtime):
            self._direct.change(node, changes)

    def setting_xattr(self, node: Node, name: bytes) -> AbstractContextManager[None]:
        return self._changing_attributes(node, name == _CAPABILITIES, sets_mtime=False)

    def before_statfs(self, pid: int) -> None:
        """The kernel does not wait for us at an unmount, but umount(8) asks for statfs just before it."""
        if self.write_back.files and short_name(pid) == "umount":
            with suppress(DirprioError):  # it is logged, and tried again when the mount has ended
                self.write_back.flush()

    def settled(self, node: Node) -> AbstractContextManager[None]:
        return self.write_back.settled(node)

    def close(self) -> None:
        self.write_back.close()

    def write(
        self,
        node: Node,
        offset: int,
        data: bytes | memoryview,
        append: bool,
        through: Descriptor | None,
        cost: Cost | None,
    ) -> int:
        if data and self._can_delay(node, offset, len(data), append):
            target = functools.partial(NodeTarget, self._below, node)
            writer = through if node.volume.kind.close_matters else None
            if self.write_back.write(node, offset, bytes(data), _now_ns(node), target, writer):
                self._blocks.note_delayed_write(node)
                return len(data)
        with self.write_back.settled(node):
            return self._direct.write(node, offset, data, append, through, cost)

    def _changing_attributes(
        self, node: Node, adds_privileges: bool, sets_mtime: bool
    ) -> AbstractContextManager[None]:
        """`mv` and `tar` set attributes just before they close, and the data must outlast a close that fails.

        A later write-out would remove privileges, so those wait for it.
        """
        if node.volume.kind.close_matters and not adds_privileges:
            return self.write_back.changing_attributes(node, sets_mtime)
        return self.write_back.settled(node)

    def _only_touches(self, node: Node, changes: Changes) -> bool:
        """Whether it truncates a dirty file to the size that it has, as SQLite does after each checkpoint."""
        if changes.size_bytes is None or node not in self.write_back.files or not _is_ordinary(node):
            return False
        self._writer.check(node)
        return changes == Changes(size_bytes=self._size_bytes(node), clear_set_id=changes.clear_set_id)

    def _size_bytes(self, node: Node) -> int:
        overlay = self.write_back.overlay(node)
        return max(overlay.end if overlay else 0, node.size_bytes)

    def _can_delay(self, node: Node, offset: int, length: int, append: bool) -> bool:
        """False for the writes whose outcome only the source can decide."""
        kind = node.volume.kind
        if not _is_ordinary(node) or (append and kind.close_matters):  # other machines may append too
            return False
        if node.is_unlinked and node.volume.remote:  # the source would keep it, hidden, until the write-out
            return False
        if kind.may_only_stream and not (node.flags & STREAM and offset == self._size_bytes(node)):
            return False
        if node not in self.write_back.files:
            # The check finds someone else's appends.
            descriptor = self._writer.check(node) if append else self._opener.writer(node)
            if descriptor.opened_to_append:  # the file takes nothing but appends
                return False
        if append and (node.link_count > 1 or offset != self._size_bytes(node)):
            return False
        if offset + length > _ALWAYS_FITS_BYTES and offset + length > node.size_bytes:
            descriptor = self._opener.writer(node)
            try:
                os.lseek(descriptor.fd, offset + length, os.SEEK_SET)
            except (OSError, OverflowError):
                return False
        return True

    def _moving(self, node: Node) -> AbstractContextManager[None]:
        if isinstance(node, Directory):
            return self.write_back.settled_below(node.path() or b"")
        return self.write_back.settled(node)

    def _losing_name(self, node: Node, directory: Directory) -> AbstractContextManager[None]:
        if node.link_count > 1:
            return self.write_back.settled(node)
        if node.volume.remote:  # it may not show other links, and it keeps a file that we hold open
            with suppress(OSError), self.write_back.settled(node):
                pass
        return self.write_back.unlinking(node, lambda: self._writer.sync(directory))

    @contextmanager
    def naming(self, moved: tuple[Node, ...], unnamed: Node | None, directory: Directory) -> Iterator[None]:
        with ExitStack() as stack:
            for node in moved:
                stack.enter_context(self._moving(node))
            if unnamed is not None:
                stack.enter_context(self._losing_name(unnamed, directory))
            yield


def _is_ordinary(node: Node) -> bool:
    """False if a write would take privileges from the file, or someone else has replaced it."""
    if node.mode & _SET_ID or (node.xattrs and any(name == _CAPABILITIES for name, _ in node.xattrs)):
        return False
    return node.is_unlinked or not (node.parent is None or node.is_retired)


def _now_ns(node: Node) -> int:
    """The time for a write. It is not before the file's last change, which a finer clock may have stamped."""
    now_ns = time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)
    changed_ns = attributes.unpack(node.attrs).ctime_ns
    if node.volume.remote and not changed_ns % SECOND_NS:  # or mtime would step back at the write-out
        return now_ns - now_ns % SECOND_NS
    return changed_ns if now_ns < changed_ns < now_ns + CLOCK_TICK_NS else now_ns
