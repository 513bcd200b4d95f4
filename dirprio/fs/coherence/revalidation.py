"""Comparing a node with the source, and dropping what proves out of date."""

import errno
import os
from contextlib import suppress

from dirprio.errors import os_error
from dirprio.fs.coherence.identity import FileIdentity
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.tier import stamp_of
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import ESTIMATED, FROZEN, RACY, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.source import syscalls
from dirprio.source.descriptors import READ, Descriptor
from dirprio.source.source import Source


class Coherence:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, expiry: Expiry, opener: Opener,
        identity: FileIdentity, watcher: Watcher,
    ) -> None:  # fmt: skip
        self._source = source
        self._root_volume = source.root_volume
        self._table = table
        self._dentries = dentries
        self._expiry = expiry
        self._opener = opener
        self._identity = identity
        self._watcher = watcher
        self._descriptors = source.descriptors

    @property
    def timed(self) -> bool:
        """Whether checking by time is the rule on this mount, rather than the exception."""
        return self._expiry.by_time_only or self._root_volume.remote

    @property
    def fallback(self) -> str | None:
        """Why the source, or some of it, is being checked by time although that was not asked for."""
        if self._root_volume.remote:
            return "the source is a network or FUSE filesystem"
        return self._watcher.fallback

    def revalidate(self, node: Node) -> None:
        """Check a node against the source if its time to live has run out."""
        if not node.is_valid:
            self.refresh(node)

    def checks_at_open(self, node: Node) -> bool:
        return self._expiry.is_close_to_open(node)

    def check_at_open(self, node: Node) -> None:
        """A file that is not cached must be opened in the source anyway, and that open is the check."""
        if node.is_file and node.size_bytes and not node.blocks and not self._descriptors.peek(node, READ):
            with self._table.node_lock(node), suppress(OSError):  # the question below meets the same error
                self._opener.check_reading(node)
                self.refresh(node)
                return
        self.ask_server(node)

    def ask_server(self, node: Node, suspect: bool = False) -> None:
        """Like `refresh`, but past the source's own attribute cache."""
        with self._table.node_lock(node):
            if node.volume.remote and not self._is_same_on_server(node):
                self.ask_server_for_names(node.parent)
            self.refresh(node, suspect)

    def ask_server_for_names(self, directory: Directory | None) -> None:
        """Have NFS drop its dentries of a directory that has changed. Of our calls, none makes it do so."""
        if directory is not None and directory.volume.kind.close_to_open:
            with suppress(OSError):
                reached = self._opener.directory(directory)
                syscalls.fetch_attributes(reached.fd)

    def _is_same_on_server(self, node: Node) -> bool:
        reached = self._opener.any(node)
        try:
            syscalls.fetch_attributes(reached.fd)
            return attributes.unchanged(node.attrs, attributes.pack(reached.status(), node.inode))
        except OSError:
            return False

    def refresh(self, node: Node, suspect: bool = False) -> None:
        """Check a node against the source and renew it. With `suspect`, equal attributes prove nothing."""
        with self._table.node_lock(node):
            descriptor = self._opener.by_name(node)
            # The watch comes first, so that no change falls between it and the check.
            if node.needs_watch and self._watcher.watch(node, descriptor):
                self._table.mark_watched(node)
            self._source.metadata_reads += 1
            self._table.renew(node, self.verify(node, descriptor, suspect or bool(node.flags & RACY)))

    def verify(self, node: Node, descriptor: Descriptor, suspect: bool = False) -> os.stat_result:
        """Compare a node with its open file, and forget what is out of date. Needs the node lock."""
        status = os.fstat(descriptor.fd)
        attrs = attributes.pack(status, node.inode)
        if attrs == node.attrs and not (suspect or node.flags & ESTIMATED):
            return status
        if node.flags & ESTIMATED and status.st_size == node.size_bytes:
            self._table.record_own_change(node, attrs, self._watcher.next_batch)
        elif not suspect and attributes.unchanged(node.attrs, attrs):
            self._table.record_as_expected(node, attrs)
        elif not node.flags & FROZEN:
            self._follow_change(node, descriptor, status, attrs)
        return status

    def _follow_change(
        self, node: Node, descriptor: Descriptor, status: os.stat_result, attrs: bytes
    ) -> None:
        is_known = node.volume.stable_inodes or node.is_unlinked
        if not (is_known or self._identity.matches(node, status, descriptor.fd)):
            self._dentries.unlink_all_names(node)
            if self._descriptors.pinned(node) is None:
                raise os_error(errno.ESTALE)
        if not node.flags & FROZEN:
            self._table.record_foreign_change(node, attrs)

    def still_matches(self, node: Node, attrs: bytes) -> bool:
        """Whether a file in the source is as `attrs` describe it. It takes no lock and records nothing."""
        if node.flags & FROZEN:
            return True
        descriptor = self._opener.any(node)
        if node.volume.remote:
            return syscalls.stamp(descriptor.fd) == stamp_of(attrs)
        return attributes.unchanged(attrs, attributes.pack(descriptor.status(), node.inode))

    def adopt(self, node: Node, descriptor: Descriptor, times_set: bool = False) -> None:
        """Take in the attributes after our own change that left the contents alone. Needs the node lock."""
        status = os.fstat(descriptor.fd)
        if node.volume.copies_up:
            self._identity.renumber(node, status, descriptor.fd)
        attrs = attributes.pack(status, node.inode)
        self._table.record_own_change(node, attrs, self._watcher.next_batch if times_set else None)
