"""Finding nodes by name, and listing directories.

Each `cached_` method answers from memory or says that it cannot; the others may wait for the source. A node
that is returned is held, and the caller must `release` it.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import SillyRenames
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.listing import Entry, Listing
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Source


class Tree:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, expiry: Expiry, opener: Opener,
        coherence: Coherence, silly_renames: SillyRenames,
    ) -> None:  # fmt: skip
        self._source = source
        self._table = table
        self._dentries = dentries
        self._expiry = expiry
        self._opener = opener
        self._coherence = coherence
        self._silly_renames = silly_renames
        self.release = table.release
        root = self.new_node(os.fstat(source.root.fd), source.root.fd)
        assert isinstance(root, Directory)
        self.root = root
        table.add_root(root)
        coherence.refresh(root)

    def cached_lookup(self, directory: Directory, name: bytes) -> Node | float | None:
        """The node; or, for a name that does not exist, until when that is valid; or None."""
        return self._dentries.lookup(directory, name)

    def lookup(self, directory: Directory, name: bytes) -> Node | None:
        found = self.cached_lookup(directory, name)
        if found is None:
            return self.look_again(directory, name)
        return found if isinstance(found, Node) else None

    def look_again(self, directory: Directory, name: bytes, suspect: bool = False) -> Node | None:
        """Ask the source about a name, whatever is cached."""
        for _ in range(8):
            node, checked = self._match(directory, name)
            if node is None or (checked and not suspect):
                return node
            try:
                self._coherence.refresh(node, suspect)
                return node
            except OSError as error:
                self.release(node)
                if error.errno != errno.ESTALE:
                    raise
        raise os_error(errno.ESTALE)

    def resolve(self, path: bytes, may_block: bool = True) -> Node:
        """The node at a path from the root, or EWOULDBLOCK. Symlinks are not followed."""
        names = [*filter(None, path.split(b"/"))]
        node, known = self._dentries.walk(self.root, names)
        for name in names[known:]:
            try:
                if name in (b".", b".."):
                    raise os_error(errno.EINVAL)
                found = (self.lookup if may_block else self.cached_lookup)(as_directory(node), name)
            finally:
                self.release(node)
            if not isinstance(found, Node):
                raise os_error(errno.EWOULDBLOCK if found is None and not may_block else errno.ENOENT)
            node = found
        return node

    @contextmanager
    def at(self, path: bytes) -> Iterator[Node]:
        node = self.resolve(path)
        try:
            yield node
        finally:
            self.release(node)

    def cached_entries(self, directory: Directory, cookie: int, count: int) -> list[Entry] | None:
        return self._dentries.entries(directory, cookie, count)

    def entries(self, directory: Directory, cookie: int = 0, count: int = 1 << 60) -> list[Entry]:
        if (entries := self.cached_entries(directory, cookie, count)) is not None:
            return entries
        with self._table.node_lock(directory):
            descriptor = self._opener.directory(directory)
            mask = directory.volume.inode_mask
            self._source.metadata_reads += 1
            expires = self._expiry.of_names(directory)
            with os.scandir(descriptor.path) as found:
                shown = (
                    each
                    for each in found
                    if not self._silly_renames.conceals(directory, descriptor, each.name)
                )
                listing = Listing(
                    ((each.name, each.inode() ^ mask, _type_of(each)) for each in shown), expires
                )
            return self._dentries.record_listing(directory, listing, cookie, count)

    def readlink(self, node: Node) -> bytes:
        target = node.target  # a symlink never changes; it can only be replaced
        if target is None:
            descriptor = self._opener.any(node)
            target = os.readlink(b"", dir_fd=descriptor.fd)
            self._table.record_target(node, target)
        return target

    def new_node(self, status: os.stat_result, fd: int, name: bytes = b"") -> Node:
        """A node, not yet in the table, for the file at `name` in directory `fd`, or for `fd` itself."""
        volume = self._source.volume(status.st_dev)
        generation = syscalls.generation(fd, name) if volume.stable_inodes else 0
        return self._dentries.candidate(volume, status, generation)

    def _match(self, directory: Directory, name: bytes) -> tuple[Node | None, bool]:
        """Make the table agree with the source on one name; also tell whether the node is up to date."""
        above = self._opener.directory(directory)
        version = directory.version
        status, candidate = self._examine(directory, above, name)
        with self._table.node_lock(directory):  # taken late, so that look-ups in one directory overlap
            if version != directory.version:
                status, candidate = self._examine(directory, above, name)
            if status is None or candidate is None:
                self._dentries.record_absent(directory, name)
                return None, True
            return self._dentries.record_present(directory, name, candidate, status)

    def _examine(
        self, directory: Directory, above: Descriptor, name: bytes
    ) -> tuple[os.stat_result, Node] | tuple[None, None]:
        self._source.metadata_reads += 1
        try:
            status = os.lstat(name, dir_fd=above.fd)
        except FileNotFoundError:
            return None, None
        candidate = self.new_node(status, above.fd, name)
        known = directory.children.get(name)
        if (
            known
            and not known.volume.stable_inodes
            and self._opener.is_same_file(known, status, above.fd, name)
        ):
            candidate.inode = known.inode  # the source has renumbered it, perhaps
        return status, candidate


def as_directory(node: Node) -> Directory:
    if not isinstance(node, Directory):
        raise os_error(errno.ENOTDIR)
    return node


def _type_of(entry: os.DirEntry[bytes]) -> int:
    if entry.is_file(follow_symlinks=False):
        return stat.S_IFREG >> 12
    if entry.is_dir(follow_symlinks=False):
        return stat.S_IFDIR >> 12
    if entry.is_symlink():
        return stat.S_IFLNK >> 12
    try:
        return entry.stat(follow_symlinks=False).st_mode >> 12
    except OSError:
        return 0
