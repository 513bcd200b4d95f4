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

from dirprio.errors import os_error
from dirprio.fs.coherence import case
from dirprio.fs.coherence.identity import FileIdentity
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import SillyRenames
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.listing import Entry, Listing
from dirprio.fs.inodes.nodes import WATCHED, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import Descriptor
from dirprio.source.kinds import Case
from dirprio.source.source import Source

_ST_NOSYMFOLLOW = 0x2000


class Tree:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, expiry: Expiry, opener: Opener,
        identity: FileIdentity, watcher: Watcher, coherence: Coherence, silly_renames: SillyRenames,
        follows_symlinks: bool,
    ) -> None:  # fmt: skip
        """`follows_symlinks` is false if our own mount is nosymfollow."""
        self._source = source
        self._table = table
        self._dentries = dentries
        self._expiry = expiry
        self._opener = opener
        self._volumes = source.volumes
        self._identity = identity
        self._watcher = watcher
        self._follows_symlinks = follows_symlinks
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
        found = self._dentries.lookup(directory, name)
        if type(found) is float and directory.flags & WATCHED and self._watcher.has_event(directory, name):
            return None
        return found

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
        if not cookie and directory.is_watched and self._watcher.has_naming_event(directory):
            return None
        return self._dentries.entries(directory, cookie, count)

    def entries(self, directory: Directory, cookie: int = 0, count: int = 1 << 60) -> list[Entry]:
        if (entries := self.cached_entries(directory, cookie, count)) is not None:
            return entries
        with self._table.node_lock(directory):
            entries = self.cached_entries(directory, cookie, count)  # another may have listed it meanwhile
            return self._list(directory, cookie, count) if entries is None else entries

    def keep_listed(self, directory: Directory, valid_until: float) -> bool:
        """See to it that a directory has a listing that outlasts a time. True if the source was asked."""
        with self._table.node_lock(directory):
            if (listing := directory.listing) is not None and listing.expires > valid_until:
                return False
            self._list(directory, 0, 0)
            return True

    def prime_attributes(self, directory: Directory) -> None:
        """Fill a remote source's own attribute cache by a listing, for the look-ups that follow."""
        if not directory.volume.stable_inodes:
            self.keep_listed(directory, time.monotonic() + self._expiry.seconds / 2)
            return
        reached = self._opener.directory(directory)
        opened = Descriptor(os.open(reached.path, os.O_RDONLY | os.O_DIRECTORY))
        # NFS would list the names from its page cache. Without that, it sends READDIRPLUS.
        os.posix_fadvise(opened.fd, 0, 0, os.POSIX_FADV_DONTNEED)
        self._source.metadata_reads += 1
        os.listdir(opened.fd)
        if directory.listing is None:
            self.keep_listed(directory, 0.0)

    def readlink(self, node: Node) -> bytes:
        target = node.target  # a symlink never changes; it can only be replaced
        if target is None:
            descriptor = self._opener.any(node)
            # The kernel asks in the same way to follow a link and to show it, so both are refused.
            if self._follows_symlinks and _forbids_following(node, descriptor):
                raise os_error(errno.ELOOP)
            target = os.readlink(b"", dir_fd=descriptor.fd)
            self._table.record_target(node, target)
        return target

    def new_node(self, status: os.stat_result, fd: int, name: bytes = b"") -> Node:
        """A node, not yet in the table, for the file at `name` in directory `fd`, or for `fd` itself."""
        volume = self._volumes.of(status, fd, name)
        is_mountpoint = name in self._volumes.mountpoint_names
        return self._dentries.candidate(volume, status, volume.generation(fd, name), is_mountpoint)

    def _list(self, directory: Directory, cookie: int, count: int) -> list[Entry]:
        """Needs the node lock."""
        descriptor = self._opener.directory(directory)
        mask = directory.volume.inode_mask
        self._source.metadata_reads += 1
        if directory.volume.kind.case is Case.BY_DIRECTORY and case.has_casefold_flag(descriptor):
            self._table.mark_folds_case(directory)
        expires = self._expiry.of_names(directory)
        with os.scandir(descriptor.path) as found:
            shown = [
                each for each in found if not self._silly_renames.conceals(directory, descriptor, each.name)
            ]
        # sshfs gives no types from its own cache, and it would take a stat for each name to learn them again.
        listing = directory.listing if directory.volume.remote else None
        names = (each.name for each in shown)
        if listing is None or not self._dentries.renew_listing(listing, set(names), expires):
            listing = Listing(((each.name, each.inode() ^ mask, _type_of(each)) for each in shown), expires)
        return self._dentries.record_listing(directory, listing, cookie, count)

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
            apart = self._is_lower_link(directory, above, name, candidate)
            return self._dentries.record_present(directory, name, candidate, status, apart)

    def _is_lower_link(self, directory: Directory, above: Descriptor, name: bytes, candidate: Node) -> bool:
        """Hard links in an overlay's lower layer share a number, but a write to one leaves the others be."""
        if not candidate.volume.copies_up or not candidate.is_file:
            return False
        other = self._dentries.with_number(candidate.inode) if candidate.link_count > 1 else None
        if other is None or name in directory.children:
            return False
        return not self._watcher.shares_watch(other, above.path + b"/" + name)

    def _examine(
        self, directory: Directory, above: Descriptor, name: bytes
    ) -> tuple[os.stat_result, Node] | tuple[None, None]:
        self._source.metadata_reads += 1
        try:
            status = os.lstat(name, dir_fd=above.fd)
        except FileNotFoundError:
            return None, None
        candidate = self.new_node(status, above.fd, name)
        if directory.volume.ignores_case is None:
            case.probe(directory.volume, above, name)
        known = directory.children.get(name)
        may_be_renumbered = known is not None and not known.volume.has_generations
        if known is not None and may_be_renumbered and self._identity.matches(known, status, above.fd, name):
            candidate.inode = known.inode
        return status, candidate


def as_directory(node: Node) -> Directory:
    if not isinstance(node, Directory):
        raise os_error(errno.ENOTDIR)
    return node


def _forbids_following(symlink: Node, descriptor: Descriptor) -> bool:
    if symlink.volume.remote:  # statfs would ask the server
        return symlink.volume.mount is not None and "nosymfollow" in symlink.volume.mount.flags
    return bool(os.fstatvfs(descriptor.fd).f_flag & _ST_NOSYMFOLLOW)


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
