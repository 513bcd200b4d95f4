"""Files' data with --write-back: writes are delayed, and what could overtake them settles them first.

Settling waits for write-out, which needs the node lock, so it always comes before any node lock is taken.
"""

import errno
import functools
import os
import stat
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.tier import lasting_identity
from dirprio.fs.delayed.overlay import OverlayReader, overlaid_attributes
from dirprio.fs.file_data import WriteThrough
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.writing import Changes, Writer
from dirprio.source import syscalls
from dirprio.source.descriptors import WRITE, DescriptorCache
from dirprio.source.source import Cost
from dirprio.source.stamp import CLOCK_TICK_NS, SECOND_NS, Stamp
from dirprio.storage.writeback.dirty_file import WRITE_BYTES
from dirprio.storage.writeback.write_back import WriteBack

_CLOCK_REALTIME_COARSE = 5  # the clock that the source stamps files with
_ALWAYS_FITS_BYTES = (1 << 31) - 1  # the largest file that every filesystem can hold
_SET_ID, _CAPABILITIES = stat.S_ISUID | stat.S_ISGID, b"security.capability"
_CANNOT_SET_TIMES = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS)


@dataclass(frozen=True)
class Below:
    """The parts through which delayed data reaches the source."""

    table: InodeTable
    blocks: Blocks
    descriptors: DescriptorCache
    opener: Opener
    coherence: Coherence
    writer: Writer


class DelayedWrites:
    """A `FileData`. What it cannot delay, it passes to `direct`."""

    def __init__(
        self, write_back: WriteBack, reader: OverlayReader, direct: WriteThrough, below: Below
    ) -> None:
        self.write_back = write_back
        self.cached_read = reader.cached_read
        self.read = reader.read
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
        """While a file is dirty it shows no holes, which is always a true answer."""
        if node not in self.write_back.files:
            return self._direct.seek(node, offset, whence)
        size_bytes = self._size_bytes(node)
        if not 0 <= offset < size_bytes:
            raise OSError(errno.ENXIO, os.strerror(errno.ENXIO))
        return offset if whence == os.SEEK_DATA else size_bytes

    def sync(self, node: Node, data_only: bool) -> None:
        if not self.write_back.fsync(node):
            self._direct.sync(node, data_only)

    def change(self, node: Node, changes: Changes) -> None:
        if self._only_touches(node, changes) and self.write_back.touch(node, _now_ns(node)):
            return
        with self.write_back.settled(node, cut_at=changes.size_bytes):
            self._direct.change(node, changes)

    def settled(self, node: Node) -> AbstractContextManager[None]:
        return self.write_back.settled(node)

    def close(self) -> None:
        self.write_back.close()

    def write(self, node: Node, offset: int, data: bytes | memoryview, append: bool, cost: Cost) -> int:
        if data and self._can_delay(node, offset, len(data), append):
            target = functools.partial(_Target, self._below, node)
            if self.write_back.write(node, offset, bytes(data), _now_ns(node), target):
                self._blocks.note_delayed_write(node)
                return len(data)
        with self.write_back.settled(node):
            return self._direct.write(node, offset, data, append, cost)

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
        if not _is_ordinary(node):
            return False
        if append:
            if node not in self.write_back.files:
                self._writer.check(node)  # someone else may have appended
            if node.link_count > 1 or offset != self._size_bytes(node):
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


class _Target:
    """A dirty node, held and open. Like any open file, it takes its writes with it if it is deleted."""

    def __init__(self, below: Below, node: Node) -> None:
        self.identity = lasting_identity(node)
        self._table, self._writer, self._coherence = below.table, below.writer, below.coherence
        self._descriptors = below.descriptors
        self._node = node
        self._descriptor = self._writer.check(node)
        self._gone = False  # a remote source has let another machine delete it
        self._table.hold(node)

    def path(self) -> bytes | None:
        return self._table.path(self._node)

    def is_abandoned(self, deleted: bool) -> bool:
        node = self._node
        closed = node.is_unlinked and node.refcount == 1
        return self._gone or (closed and (deleted or not node.link_count))

    def stamp(self) -> Stamp:
        return Stamp.of(os.fstat(self._descriptor.fd))

    def write(self, offset: int, data: bytes) -> None:
        rest = memoryview(data)
        with self._noting_loss():
            while rest:
                at = offset + len(data) - len(rest)
                rest = rest[self._writer.write(self._node, at, rest, through=self._descriptor) :]
        if len(data) >= WRITE_BYTES:  # this starts the source's own write-out, which would otherwise wait too
            os.posix_fadvise(self._descriptor.fd, offset, len(data), os.POSIX_FADV_DONTNEED)

    def set_mtime(self, mtime_ns: int) -> None:
        node, descriptor, coherence = self._node, self._descriptor, self._coherence
        with self._noting_loss(), self._table.node_lock(node):
            coherence.verify(node, descriptor)
            try:
                syscalls.set_times(descriptor.path, (0, syscalls.UTIME_OMIT), divmod(mtime_ns, SECOND_NS))
            except OSError as error:
                if error.errno not in _CANNOT_SET_TIMES and node.parent is not None:
                    raise
            coherence.adopt(node, descriptor, times_set=True)

    def sync(self) -> None:
        with self._noting_loss():
            self._writer.sync(self._node, through=self._descriptor)

    def sync_ancestors(self) -> None:
        directory = self._node.parent
        while directory is not None:
            self._writer.sync(directory)
            directory = directory.parent

    def release(self) -> None:
        # Closed here, it would look like someone else's writer while the mount has another open.
        if not (self._node.is_unlinked or self._node.is_retired):
            self._descriptors.add(self._node, WRITE, self._descriptor)
        del self._descriptor
        self._table.release(self._node)

    @contextmanager
    def _noting_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._gone = error.errno in (errno.ESTALE, errno.ENOENT) and self.path() is None
            raise


def _is_ordinary(node: Node) -> bool:
    """False if a write would take privileges from the file, or someone else has replaced it."""
    if node.mode & _SET_ID or (node.xattrs and any(name == _CAPABILITIES for name, _ in node.xattrs)):
        return False
    return node.is_unlinked or not (node.parent is None or node.is_retired)


def _now_ns(node: Node) -> int:
    """The time for a write. It is not before the file's last change, which a finer clock may have stamped."""
    now_ns = time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)
    changed_ns = attributes.unpack(node.attrs).ctime_ns
    return changed_ns if now_ns < changed_ns < now_ns + CLOCK_TICK_NS else now_ns
