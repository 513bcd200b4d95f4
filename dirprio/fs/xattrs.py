"""Extended attributes. Their names, and the ACLs, are cached: the kernel asks for them before other work."""

import errno
import functools
import os
import stat

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes.nodes import Node, Xattrs
from dirprio.fs.inodes.table import InodeTable
from dirprio.source.descriptors import Descriptor
from dirprio.source.source import Source

ACCESS_ACL, DEFAULT_ACL = ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")


class ExtendedAttributes:
    def __init__(self, source: Source, table: InodeTable, opener: Opener, coherence: Coherence) -> None:
        self._source = source
        self._table = table
        self._opener = opener
        self._coherence = coherence

    def is_cached(self, node: Node, name: bytes | None = None) -> bool:
        """Whether `get` for this name, or `names`, would answer from memory."""
        known = node.xattrs
        return known is not None and (name, None) not in known

    def names(self, node: Node, uid: int) -> list[bytes]:
        return [name for name, _ in self._known(node) if uid == 0 or not name.startswith(b"trusted.")]

    def get(self, node: Node, name: bytes) -> bytes | None:
        for known_name, value in self._known(node):
            if known_name == name:
                if value is None:
                    descriptor = self._opener.any(node)
                    return os.getxattr(descriptor.path, name)
                return value
        return None

    def masked(self, directory: Node, mode: int, umask: int) -> int:
        """A new file's mode. The umask yields to a default ACL, which the source applies; our own is zero."""
        return mode & ~umask if mode & umask and self.get(directory, DEFAULT_ACL) is None else mode

    def note_new(self, node: Node, opened: Descriptor) -> None:
        """The kernel is about to ask about a new file, and that costs less now than in its own request."""
        try:
            if not os.listxattr(opened.fd):
                self._table.record_xattrs(node, ())
        except OSError:
            return

    def set(
        self, node: Node, name: bytes, value: bytes | None, flags: int = 0, clear_set_gid: bool = False
    ) -> None:
        """Set an attribute, or with None remove it."""
        with self._table.node_lock(node):
            descriptor = self._opener.any(node)
            self._coherence.verify(node, descriptor)
            try:
                if value is None:
                    os.removexattr(descriptor.path, name)
                else:
                    os.setxattr(descriptor.path, name, value, flags)
                if clear_set_gid and (mode := os.fstat(descriptor.fd).st_mode) & stat.S_ISGID:
                    os.chmod(descriptor.path, stat.S_IMODE(mode) & ~stat.S_ISGID)
            finally:
                self._table.record_xattrs(node, None)
                self._coherence.adopt(node, descriptor)

    def _known(self, node: Node) -> Xattrs:
        known = node.xattrs
        if known is not None:
            return known
        with self._table.node_lock(node):
            descriptor = self._opener.any(node)
            self._source.metadata_reads += 1
            try:
                names = [os.fsencode(name) for name in os.listxattr(descriptor.path)]
                known = tuple(
                    (name, os.getxattr(descriptor.path, name) if name in ACLS else None) for name in names
                )
            except OSError as error:
                if error.errno == errno.ENODATA:  # removed between the two calls
                    raise os_error(errno.ESTALE) from None
                if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
                    raise
                known = ()
            known = _shared(known)
            self._table.record_xattrs(node, known)
            return known


@functools.lru_cache(maxsize=256)
def _shared(xattrs: Xattrs) -> Xattrs:
    """One copy for all the files that have the same label or ACL."""
    return xattrs
