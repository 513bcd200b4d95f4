"""A dirty file as write-out sees it: how its data reaches the source."""

import errno
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.tier import lasting_identity
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.writing import Writer
from dirprio.source import credentials, syscalls
from dirprio.source.descriptors import WRITE, Descriptor, DescriptorCache
from dirprio.source.identity import filesystem_identity
from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.source.volumes import Volume
from dirprio.storage.writeback import copies
from dirprio.storage.writeback.dirty_file import WRITE_BYTES
from dirprio.storage.writeback.identities import unique_mount_id
from dirprio.storage.writeback.journal_records import Details, metadata
from dirprio.text import printable

log = logging.getLogger(__name__)

_CANNOT_SET_TIMES = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS)


@dataclass(frozen=True)
class Below:
    """The parts through which delayed data reaches the source."""

    root: Descriptor
    table: InodeTable
    blocks: Blocks
    descriptors: DescriptorCache
    opener: Opener
    coherence: Coherence
    writer: Writer
    filesystems: dict[Volume, bytes] = field(default_factory=dict)  # their identities, once asked for


class NodeTarget:
    """A dirty node, held and open. Like any open file, it takes its writes with it if it is deleted.

    Where close matters, the descriptor is the program's own open, which thus lasts until the write-out.
    """

    def __init__(self, below: Below, node: Node) -> None:
        self.identity = lasting_identity(node)
        self._table, self._writer, self._coherence = below.table, below.writer, below.coherence
        self._descriptors, self._root, self._filesystems = below.descriptors, below.root, below.filesystems
        self._node = node
        self._credentials = credentials.current()
        self.close_matters = node.volume.kind.close_matters
        self._descriptor = self._writer.check(node)
        self._began_empty = not node.size_bytes
        self.may_be_a_stream = self._began_empty and node.volume.kind.may_only_stream
        self._failed = False
        self._gone = False  # a remote source has let another machine delete it
        self.last_path = self.path() if self.close_matters else None
        self._table.hold(node)
        if self.close_matters:  # as an open writer's, the file is not taken for replaced when it changes
            self._descriptors.note_open(node, self._descriptor)

    def path(self) -> bytes | None:
        return self._table.path(self._node)

    def is_abandoned(self, deleted: bool) -> bool:
        node = self._node
        closed = node.is_unlinked and node.refcount == 1
        return self._gone or (closed and (deleted or not node.link_count))

    def has_vanished(self) -> bool:
        return self.last_path is not None and self._table.was_replaced(self._node)

    def link_count(self) -> int:
        if self._node.volume.remote:  # it may hide other links, or keep a deleted file under a hidden name
            return int(self.path() is not None)
        return self._status().st_nlink

    def stamp(self) -> Stamp:
        return Stamp.of(self._status())

    def details(self) -> Details:
        fd, volume = self._descriptor.fd, self._node.volume
        with self._as_writer():
            if volume not in self._filesystems:
                self._filesystems[volume] = filesystem_identity(fd)
            return Details(self._filesystems[volume], unique_mount_id(fd), metadata(os.fstat(fd)))

    def reopen(self, emptied: bool = False) -> None:
        if not self.close_matters or self.path() is None:
            return
        node, old = self._node, self._descriptor
        self.last_path = self.path()
        with self._as_writer(), self._table.node_lock(node):
            self._descriptor = self._writer.open(node, os.O_WRONLY | (os.O_TRUNC if emptied else 0))
            self._descriptors.note_open(node, self._descriptor)
            self._descriptors.note_close(node, old)

    def write(self, offset: int, data: bytes) -> None:
        rest = memoryview(data)
        with self._as_writer():
            while rest:
                at = offset + len(data) - len(rest)
                rest = rest[self._writer.write(self._node, at, rest, through=self._descriptor) :]
        if len(data) >= WRITE_BYTES:  # this starts the source's own write-out, which would otherwise wait too
            os.posix_fadvise(self._descriptor.fd, offset, len(data), os.POSIX_FADV_DONTNEED)

    def set_mtime(self, mtime_ns: int) -> None:
        node, descriptor, coherence = self._node, self._descriptor, self._coherence
        with self._as_writer(), self._table.node_lock(node):
            coherence.verify(node, descriptor)
            try:
                syscalls.set_times(descriptor.path, (0, syscalls.UTIME_OMIT), divmod(mtime_ns, SECOND_NS))
            except OSError as error:
                if error.errno not in _CANNOT_SET_TIMES and node.parent is not None:
                    raise
            coherence.adopt(node, descriptor, times_set=True)

    def sync(self) -> None:
        with self._as_writer():
            self._writer.sync(self._node, through=self._descriptor)

    def sync_ancestors(self) -> None:
        directory = self._node.parent
        with credentials.acting_as(self._credentials):
            while directory is not None:
                self._writer.sync(directory)
                directory = directory.parent

    def close(self) -> None:
        if self.close_matters and self._descriptor.unflushed:
            with self._as_writer():
                self._writer.flush(self._node, self._descriptor)

    def save_anew(self, parts: Iterable[tuple[int, bytes]], is_gapless: bool) -> None:
        assert self.last_path is not None
        mode = self._node.mode & 0o777 if is_gapless and self._began_empty else None
        with credentials.acting_as(self._credentials):
            saved = copies.save(self._root.fd, self.last_path, parts, mode)
        names = (printable(os.fsdecode(path)) for path in (self.last_path, saved))
        log.warning("the source lost %s when its write-out failed; the data is now in %s", *names)

    def release(self) -> None:
        if self.close_matters:
            self._descriptors.note_close(self._node, self._descriptor)
        elif not (self._node.is_unlinked or self._node.is_retired):
            # Closed here, it would look like someone else's writer while the mount has another open.
            self._descriptors.add(self._node, WRITE, self._descriptor)
        del self._descriptor
        self._table.release(self._node)

    def _status(self) -> os.stat_result:
        with self._as_writer():
            return os.fstat(self._descriptor.fd)

    @contextmanager
    def _as_writer(self) -> Iterator[None]:
        """Act as the user who wrote, and notice if another machine has deleted the file.

        After a failure a missing file proves nothing: an object store has none until an upload works.
        """
        try:
            with credentials.acting_as(self._credentials):
                yield
        except OSError as error:
            if error.errno in (errno.ESTALE, errno.ENOENT) and not self._failed and self.path() is None:
                self._gone = True
                name = printable(os.fsdecode(self.last_path or self._node.name))
                log.warning("something else has deleted %s, and its delayed writes go with it", name)
            self._failed = True
            raise
