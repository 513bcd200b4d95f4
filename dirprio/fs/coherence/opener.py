"""From a node to an open file in the source.

A file is reached one name at a time from the root, never through a symlink, and is checked to be the node's
own inode before it is really opened. Whatever is done to the source meanwhile, the result is that file or
ESTALE.
"""

import errno
import os
import stat

from dirprio.errors import os_error
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import ROOT_ID, WRITTEN, Directory, Node
from dirprio.source import syscalls
from dirprio.source.descriptors import PATH, READ, WRITE, Descriptor
from dirprio.source.permissions import as_owner
from dirprio.source.source import Source

GONE = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)
_SETTLING_NS = 2_000_000_000  # a FUSE source may stamp our own write again when it has stored it


class Opener:
    def __init__(self, source: Source, dentries: Dentries) -> None:
        self._source = source
        self._descriptors = source.descriptors
        self._dentries = dentries

    def directory(self, node: Directory) -> Descriptor:
        """A descriptor for the *at calls."""
        unopened = []
        ancestor: Directory | None = node
        while ancestor is not None:
            found = self._source.root if ancestor.id == ROOT_ID else self._descriptors.get(ancestor, PATH)
            if found is not None:
                break
            unopened.append(ancestor)
            ancestor = ancestor.parent
        for ancestor in reversed(unopened):
            found = self._descriptors.add(ancestor, PATH, self._reach(ancestor))
        assert found is not None
        return found

    def any(self, node: Node) -> Descriptor:
        """A descriptor that is good for fstat and for its `path`."""
        if isinstance(node, Directory):
            return self.directory(node)
        return self._descriptors.peek(node, WRITE) or self._descriptors.peek(node, READ) or self._reach(node)

    def by_name(self, node: Node) -> Descriptor:
        """Like `any`, but it proves that the node is still where it was, or else is still open."""
        if node.id == ROOT_ID:
            return self._source.root
        try:
            return self._reach(node)
        except OSError as error:
            if error.errno != errno.ESTALE or (pinned := self._descriptors.pinned(node)) is None:
                raise
            return pinned

    def reader(self, node: Node) -> Descriptor:
        descriptor = self._descriptors.get(node, READ)
        if descriptor is None:
            descriptor = self._reopen(node, os.O_RDONLY, stat.S_IRUSR)
            # The source's own read-ahead would fill its page cache with a third copy.
            os.posix_fadvise(descriptor.fd, 0, 0, os.POSIX_FADV_RANDOM)
            descriptor = self._descriptors.add(node, READ, descriptor)
        return descriptor

    def writer(self, node: Node) -> Descriptor:
        descriptor = self._descriptors.get(node, WRITE)
        return descriptor or self._descriptors.add(node, WRITE, self._reopen(node, os.O_WRONLY, stat.S_IWUSR))

    def pin(self, node: Node, closing_ok: bool = False) -> Descriptor:
        """Keep a file in reach while its name changes, and after it has none.

        A remote filesystem keeps a deleted file only for those who really have it open, which `closing_ok`
        says is not needed.
        """
        self._descriptors.close_released()
        descriptor = None
        if node.volume.remote and node.is_file and not closing_ok:
            try:
                descriptor = self._descriptors.peek(node, WRITE) or self.reader(node)
            except PermissionError:
                descriptor = None
        descriptor = descriptor or (
            self.directory(node) if isinstance(node, Directory) else self._reach(node)
        )
        self._descriptors.pin(node, descriptor)
        return descriptor

    def is_same_file(self, node: Node, status: os.stat_result, fd: int, name: bytes = b"") -> bool:
        """Whether what was found at one of a node's names, or through `fd` alone, is that node's file."""
        volume = node.volume
        if status.st_dev != volume.device or stat.S_IFMT(status.st_mode ^ node.mode):
            return False
        if volume.stable_inodes:
            same_number = status.st_ino ^ volume.inode_mask == node.inode
            return same_number and syscalls.generation(fd, name) == node.generation
        # An edit cannot be told from a replacement here, so take it for a replacement, which is always safe.
        if isinstance(node, Directory) or self._descriptors.peek(node, WRITE):
            return True
        known = attributes.unpack(node.attrs)
        leeway_ns = _SETTLING_NS if node.flags & WRITTEN else 0
        return status.st_size == known.size_bytes and abs(status.st_mtime_ns - known.mtime_ns) <= leeway_ns

    def _reopen(self, node: Node, flags: int, owner_bit: int) -> Descriptor:
        reached = self.any(node)
        return Descriptor(as_owner(reached.fd, owner_bit, lambda: os.open(reached.path, flags)))

    def _reach(self, node: Node) -> Descriptor:
        while True:
            moves, names = self._dentries.names(node)
            if (pinned := self._descriptors.pinned(node)) is not None:
                return pinned
            for parent, name in names:
                if (descriptor := self._try_name(node, parent, name)) is not None:
                    return descriptor
            if self._dentries.unlink_unless_moved(node, moves, names):
                raise os_error(errno.ESTALE)

    def _try_name(self, node: Node, parent: Directory, name: bytes) -> Descriptor | None:
        self._source.metadata_reads += 1
        try:
            above = self.directory(parent)
            flags = os.O_PATH | os.O_NOFOLLOW
            found = Descriptor(
                as_owner(above.fd, stat.S_IXUSR, lambda: os.open(name, flags, dir_fd=above.fd))
            )
            return found if self.is_same_file(node, os.fstat(found.fd), found.fd) else None
        except OSError as error:
            if error.errno in GONE:
                return None
            raise
