"""Finding nodes by name, and listing directories.

Each `cached_` method answers from memory or says that it cannot; the others may wait for the source. A node
that is returned is held, and the caller must `release` it.
"""

import errno
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dirprio.fs.coherence.opener import os_error
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import SillyRenames
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.listing import Entry, Listing
from dirprio.fs.inodes.nodes import FOREVER, RACY, RETIRED, UNLINKED, WATCHED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Source

_MAX_ABSENT_NAMES = 8192  # in one directory


class Tree:
    def __init__(self, source: Source, table: InodeTable, coherence: Coherence) -> None:
        self._source = source
        self._table = table
        self._coherence = coherence
        self._opener = coherence.opener
        self.silly_renames = SillyRenames(table)
        root = self.new_node(os.fstat(source.root.fd), source.root.fd)
        assert isinstance(root, Directory)
        self.root = root
        table.add(root)
        table.hold(root)
        coherence.watch(root, source.root)
        coherence.refresh(root)

    def release(self, node: Node, count: int = 1) -> None:
        with self._table.lock:
            self._table.release(node, count)

    def cached_lookup(self, directory: Directory, name: bytes) -> Node | float | None:
        """The node; or, for a name that does not exist, until when that holds; or None."""
        now = time.monotonic()
        with self._table.lock:
            node = directory.children.get(name)
            if node is not None:
                # One term cannot vouch for several names unless a watch covers them.
                if node.expires > now and (node.links is None or directory.flags & WATCHED):
                    self._table.hold(node)
                    return node
            elif (index := directory.index) is not None:
                if (expires := index.absent.get(name, 0.0)) > now:
                    return expires
                listing = index.listing
                if listing and listing.expires == FOREVER and len(name) <= 255 and name not in listing:
                    return FOREVER
        return None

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
        now = time.monotonic()
        node: Node = self.root
        known = 0
        with self._table.lock:
            for name in names:
                child = node.children.get(name) if isinstance(node, Directory) else None
                if child is None or child.expires <= now or child.links is not None:
                    break
                node, known = child, known + 1
            self._table.hold(node)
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
        """Up to `count` entries after a position. A pass that is under way goes on with what it has."""
        with self._table.lock:
            listing = directory.index.listing if directory.index else None
            if listing is None or (not cookie and listing.expires <= time.monotonic()):
                return None
            self._table.keep_index(directory)
            return listing.after(cookie, count)

    def entries(self, directory: Directory, cookie: int = 0, count: int = 1 << 60) -> list[Entry]:
        if (entries := self.cached_entries(directory, cookie, count)) is not None:
            return entries
        with self._table.node_lock(directory):
            descriptor = self._opener.directory(directory)
            mask = directory.volume.inode_mask
            self._source.metadata_reads += 1
            expires = self._coherence.names_expiry(directory)
            with os.scandir(descriptor.path) as found:
                shown = (
                    each
                    for each in found
                    if not self.silly_renames.conceals(directory, descriptor, each.name)
                )
                listing = Listing(
                    ((each.name, each.inode() ^ mask, _type_of(each)) for each in shown), expires
                )
            with self._table.lock:
                self._table.keep_index(directory).listing = listing
                self._table.keep_index(directory)
                self._table.balance()
                return listing.after(cookie, count)

    def readlink(self, node: Node) -> bytes:
        target = node.target  # a symlink never changes; it can only be replaced
        if target is None:
            descriptor = self._opener.any(node)
            target = node.target = os.readlink(b"", dir_fd=descriptor.fd)
        return target

    def new_node(self, status: os.stat_result, fd: int, name: bytes = b"") -> Node:
        """A node, not yet in the table, for the file at `name` in directory `fd`, or for `fd` itself."""
        volume = self._source.volume(status.st_dev)
        inode = status.st_ino ^ volume.inode_mask
        generation = syscalls.generation(fd, name) if volume.stable_inodes else 0
        kind = Directory if stat.S_ISDIR(status.st_mode) else Node
        return kind(self._table.cache.normal, volume, inode, generation, attributes.pack(status, inode))

    def enter(self, candidate: Node) -> Node:
        """Hold the table's node for a candidate's file: the candidate, if there was none. Needs the lock."""
        table = self._table
        node = table.find(candidate.inode)
        if node is not None and not _same_inode(node, candidate):
            table.retire(node)
            node = None
        if node is None:
            table.add(node := candidate)
        table.hold(node)
        return node

    def note_absent(self, directory: Directory, name: bytes) -> None:
        """Remember that a name does not exist. Needs the lock."""
        absent = self._table.keep_index(directory).absent
        if len(absent) >= _MAX_ABSENT_NAMES:
            absent.clear()
        absent[name] = self._coherence.names_expiry(directory)
        self._table.balance()

    def _match(self, directory: Directory, name: bytes) -> tuple[Node | None, bool]:
        """Make the table agree with the source on one name; also tell whether the node is up to date."""
        table, coherence = self._table, self._coherence
        above = self._opener.directory(directory)
        version = directory.version
        status, candidate = self._examine(directory, above, name)
        with table.node_lock(directory):  # taken late, so that look-ups in one directory overlap
            if version != directory.version:
                status, candidate = self._examine(directory, above, name)
            with table.lock:
                if directory.flags & RETIRED and directory.path() is None:
                    raise os_error(errno.ESTALE)  # if it lives on, another node stands for it
                if status is None or candidate is None:
                    self._record_absent(directory, name)
                    return None, True
                node = self._record_present(directory, name, candidate)
                doubtful = node.flags & RACY or coherence.needs_watch(node)
                checked = not doubtful and attributes.unchanged(node.attrs, candidate.attrs)
                if checked:
                    coherence.renew(node)
                    coherence.note_age(node, status)
                table.balance()
                return node, checked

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

    def _record_absent(self, directory: Directory, name: bytes) -> None:
        listing = directory.index.listing if directory.index else None
        if name in directory.children or (listing and name in listing):
            self._coherence.unname(directory, name)
        self.note_absent(directory, name)

    def _record_present(self, directory: Directory, name: bytes, candidate: Node) -> Node:
        table = self._table
        known = directory.children.get(name)
        if known is not None and known.inode == candidate.inode and _same_inode(known, candidate):
            table.hold(known)
            table.list_name(directory, name, known)  # the listing may have been read while it was away
            return known
        if known is not None:
            self._coherence.unname(directory, name)
        node = self.enter(candidate)
        if isinstance(node, Directory) and node is not candidate:
            if directory.is_within(node):  # a bind mount, or moves that we have not heard of yet
                table.release(node)
                raise os_error(errno.ELOOP)
            self._coherence.unlink_all_names(
                node
            )  # with the old listing: it may have moved back since it was seen here
        if node.parent is None:
            node.flags &= ~UNLINKED
        table.attach(directory, name, node)
        self._source.descriptors.unpin(node)
        return node


def as_directory(node: Node) -> Directory:
    if not isinstance(node, Directory):
        raise os_error(errno.ENOTDIR)
    return node


def _same_inode(node: Node, candidate: Node) -> bool:
    """Whether two nodes with one inode number stand for one file."""
    if node.volume is not candidate.volume or stat.S_IFMT(node.mode ^ candidate.mode):
        return False
    return node.generation == candidate.generation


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
