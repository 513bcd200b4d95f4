"""From a node to an open file in the source.

A file is reached one name at a time from the root, never through a symlink, and is checked to be the node's
own inode before it is really opened. Whatever is done to the source meanwhile, the result is that file or
ESTALE.
"""

import errno
import os
import stat
from contextlib import suppress

from dirprio.errors import os_error
from dirprio.fs.coherence.identity import FileIdentity
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import ROOT_ID, Directory, Node
from dirprio.source.copy_up import nameless_copy
from dirprio.source.descriptors import PATH, READ, WRITE, Descriptor
from dirprio.source.permissions import as_owner
from dirprio.source.source import Source

GONE = (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)
_PROGRAM_STARTS = b"#!", b"\x7fE", b"PK"
_ELF, _ELF_TYPE, _RUNNABLE_TYPES = b"\x7fELF", slice(16, 18), (b"\2\0", b"\3\0", b"\0\2", b"\0\3")


class Opener:
    def __init__(self, source: Source, dentries: Dentries, identity: FileIdentity) -> None:
        self._source = source
        self._descriptors = source.descriptors
        self._dentries = dentries
        self._identity = identity

    def directory(self, node: Directory) -> Descriptor:
        """A descriptor for the *at calls."""
        if (found := self._descriptors.get(node, PATH)) is not None:
            return found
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
            if error.errno == errno.ESTALE and (pinned := self._descriptors.pinned(node)) is not None:
                return pinned
            if error.errno == errno.EACCES and self._descriptors.is_open(node):
                return self._descriptors.held(node) or self._reach(node)
            raise

    def reader(self, node: Node) -> Descriptor:
        descriptors = self._descriptors
        if (descriptor := descriptors.get(node, READ)) is not None:
            return descriptor
        by_path = not node.volume.stable_inodes
        writer = descriptors.peek(node, WRITE)
        if writer is not None and writer.readable and (not by_path or node.parent is None):
            return writer
        try:
            reached = self.any(node)
        except OSError as error:  # it has just proved to be replaced, but we may have kept a way to it
            if error.errno != errno.ESTALE or (pinned := descriptors.pinned(node)) is None:
                raise
            reached = pinned
        if by_path and node.parent is None and not node.is_unlinked:  # opening it would open its successor
            if not reached.readable:
                raise os_error(errno.ESTALE)
            return reached
        return self._new_reader(node, reached)

    def check_reading(self, node: Node) -> None:
        """Open a file in the source even if we have it open, to see whether this thread's user may."""
        self._new_reader(node, self.any(node))

    def writer(self, node: Node) -> Descriptor:
        if (descriptor := self._descriptors.get(node, WRITE)) is not None:
            return descriptor
        try:
            descriptor = self.reopen(node, os.O_WRONLY)
        except (FileExistsError, FileNotFoundError):
            if not (node.volume.copies_up and node.is_unlinked and (pin := self._descriptors.pinned(node))):
                raise
            pin.replace_with(nameless_copy(self._source.root, pin))
            self._descriptors.close_now(node)
            descriptor = self.reopen(node, os.O_WRONLY, pin)
        except PermissionError as error:
            if error.errno != errno.EPERM:
                raise
            descriptor = self.reopen(node, os.O_WRONLY | os.O_APPEND)  # it may be append-only
        return self._descriptors.add(node, WRITE, descriptor)

    def reopen(self, node: Node, flags: int, reached: Descriptor | None = None) -> Descriptor:
        """A new descriptor, which is the caller's alone."""
        file = reached or self.any(node)
        bits = (stat.S_IRUSR, stat.S_IWUSR, stat.S_IRUSR | stat.S_IWUSR, 0)[flags & os.O_ACCMODE]
        descriptor = Descriptor(as_owner(file.fd, bits, lambda: os.open(file.path, flags)), flags)
        if descriptor.writable and node.volume.copies_up:
            self._identity.renumber(node, descriptor.status(), descriptor.fd)
        return descriptor

    def keep_if_program(self, node: Node, start: bytes | memoryview) -> None:
        """Keep a way to a file whose first bytes show that it may be run.

        A running program's pages may be read long after it has been replaced in the source, and
        without opens we cannot know what runs. Filesystems beneath the source would be kept busy.
        """
        if start[:2] not in _PROGRAM_STARTS:
            return
        is_program = start[:2] == b"#!" or (start[:4] == _ELF and start[_ELF_TYPE] in _RUNNABLE_TYPES)
        if not (is_program or (start[:2] == b"PK" and node.name.endswith(b".jar"))):
            return
        volume = node.volume
        if not (volume.remote or self._descriptors.keeps_program(node)) and self._source.is_on_root_mount(
            volume
        ):
            with suppress(OSError):
                reached = self.any(node)
                self._descriptors.keep_program(node, Descriptor(os.open(reached.path, os.O_PATH)))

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

    def _new_reader(self, node: Node, reached: Descriptor) -> Descriptor:
        descriptor = self.reopen(node, os.O_RDONLY, reached)
        # The source's own read-ahead would fill its page cache with a third copy.
        os.posix_fadvise(descriptor.fd, 0, 0, os.POSIX_FADV_RANDOM)
        return self._descriptors.add(node, READ, descriptor)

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
            if not self._identity.matches(node, os.fstat(found.fd), found.fd):
                return None
            if node.volume.copies_up and not isinstance(node, Directory):
                self._descriptors.add(node, PATH, found)  # by which it is recognised after a copy-up
            return found
        except OSError as error:
            if error.errno in GONE:
                return None
            raise
