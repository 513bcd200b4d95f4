"""Whether a file that was found in the source is the one that a node stands for.

Where files are known only by path, someone else's edit looks like a replacement. Taking a replacement for an
edit would give an open file a mixture of both, so an edit must be proved, unless nobody has the file open.
"""

import fcntl
import os
import stat
from contextlib import suppress

from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import WRITTEN, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import READ, WRITE, Descriptor
from dirprio.source.kinds import Identity
from dirprio.source.source import Source

_SETTLING_NS = 2_000_000_000  # a FUSE source may stamp our own write again when it has stored it
_MOST_COMPARED_BYTES = 4 << 20
_SAMPLE_BYTES = 64 << 10


class FileIdentity:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, blocks: Blocks, opens_followed: bool
    ) -> None:
        self._descriptors = source.descriptors
        self._volumes = source.volumes
        self._table = table
        self._dentries = dentries
        self._blocks = blocks
        self._opens_followed = opens_followed

    def matches(self, node: Node, status: os.stat_result, fd: int, name: bytes = b"") -> bool:
        """For the file at one of the node's names, `name` in directory `fd`, or for `fd` itself."""
        volume = node.volume
        if stat.S_IFMT(status.st_mode ^ node.mode):
            return False
        same_number = status.st_dev == volume.device and status.st_ino ^ volume.inode_mask == node.inode
        if volume.stable_inodes:
            if same_number and volume.generation(fd, name) == node.generation:
                return True
            if not volume.copies_up:
                return False
            was_copied_up = (same_number and isinstance(node, Directory)) or self._is_held(node, status)
            if was_copied_up:
                self.renumber(node, status, fd, name)
            return bool(was_copied_up)
        if status.st_dev != volume.device:
            return False
        return isinstance(node, Directory) or self._matches_by_path(node, status, fd, name, same_number)

    def renumber(self, node: Node, status: os.stat_result, fd: int, name: bytes = b"") -> None:
        """Take in the identity that a copy-up may have given the node's file."""
        if node.parent is None:
            return
        volume = self._volumes.of(status, fd, name)
        self._dentries.renumber(node, volume, status.st_ino ^ volume.inode_mask, volume.generation(fd, name))

    def _is_held(self, node: Node, status: os.stat_result) -> bool | None:
        """Whether a descriptor of ours, which keeps its number from reuse, is of this file. None: unknown."""
        if (held := self._descriptors.held(node)) is not None:
            with suppress(OSError):
                return os.path.samestat(held.status(), status)
        return None

    def _matches_by_path(
        self, node: Node, status: os.stat_result, fd: int, name: bytes, same_number: bool
    ) -> bool:
        known = attributes.unpack(node.attrs)
        leeway_ns = _SETTLING_NS if node.flags & WRITTEN else 0
        same_stamp = (
            status.st_size == known.size_bytes and abs(status.st_mtime_ns - known.mtime_ns) <= leeway_ns
        )
        if same_stamp and same_number:
            return True
        if (is_held := self._is_held(node, status)) is False:
            return False
        if same_stamp or self._descriptors.peek(node, WRITE):
            return True
        if not (same_number or is_held) or not node.is_file:
            return False
        if node.volume.kind.identity is Identity.CACHED_INODE:
            return True
        self._table.expire(node)  # first, so that no open slips in unseen
        if self._opens_followed and not self._descriptors.is_open(node):
            return True
        try:
            return self._was_edited(node, known.size_bytes, status.st_size, fd, name)
        except OSError:
            self._descriptors.release_reader(node)
            return False

    def _was_edited(self, node: Node, old_bytes: int, new_bytes: int, fd: int, name: bytes) -> bool:
        """If that is not proved, the node keeps its reading descriptor where that can serve its opens."""
        reader = self._descriptors.peek(node, READ)
        if reader is None:
            return new_bytes > old_bytes and self._has_cached_blocks(node, fd, name)
        # The source's page cache is shared by the old file and the new.
        fcntl.fcntl(reader.fd, fcntl.F_SETFL, os.O_DIRECT)
        if new_bytes > old_bytes:
            last = max(0, old_bytes - 1)
            if len(os.pread(reader.fd, 2, last)) > old_bytes - last:
                return True
            self._table.freeze(node)  # the source now gives the new file's attributes for both
            return False
        if node.parent is None:
            return True  # its descriptor is all that it has, as with any open file on this source
        if new_bytes < old_bytes:
            found, length = _opened(fd, name), min(new_bytes, _SAMPLE_BYTES)
            if length and os.pread(reader.fd, length, 0) != os.pread(found.fd, length, 0):
                self._descriptors.release_reader(node)  # it would end where its shorter replacement does
        return False

    def _has_cached_blocks(self, node: Node, fd: int, name: bytes) -> bool:
        """Whether the file that was found holds all that we have cached of the node's."""
        cached, step = self._blocks.contents(node), self._blocks.block_size_bytes
        if not cached or len(cached) * step > _MOST_COMPARED_BYTES:
            return not node.size_bytes
        found = _opened(fd, name)
        return all(os.pread(found.fd, len(data), index * step) == data for index, data in cached.items())


def _opened(fd: int, name: bytes) -> Descriptor:
    flags = os.O_RDONLY | os.O_DIRECT | os.O_NONBLOCK
    if name:
        return Descriptor(os.open(name, flags | os.O_NOFOLLOW, dir_fd=fd))
    return Descriptor(os.open(f"/proc/self/fd/{fd}", flags))
