"""A dirty file as write-out sees it: how its data reaches the source."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.tier import lasting_identity
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.writing import Writer
from dirprio.source import syscalls
from dirprio.source.descriptors import WRITE, DescriptorCache
from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.storage.writeback.dirty_file import WRITE_BYTES
from dirprio.storage.writeback.identities import filesystem_identity, mount_id
from dirprio.storage.writeback.journal_records import Details, metadata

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


class NodeTarget:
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

    def link_count(self) -> int:
        if self._node.volume.remote and self.path() is None:
            return 0  # such a source keeps a deleted file that is open under a hidden name
        return os.fstat(self._descriptor.fd).st_nlink

    def details(self) -> Details:
        fd = self._descriptor.fd
        return Details(filesystem_identity(fd), mount_id(fd), metadata(os.fstat(fd)))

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
