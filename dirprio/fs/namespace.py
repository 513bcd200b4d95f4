"""Making, removing and renaming files. A node that is returned is held."""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from dirprio.errors import os_error
from dirprio.fs.coherence import case
from dirprio.fs.coherence.opener import GONE, Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import HIDDEN_NAME, SillyRenames
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import (
    Directory,
    Node,
    Place,
)
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.fs.xattrs import ExtendedAttributes
from dirprio.source import credentials, syscalls
from dirprio.source.credentials import Credentials
from dirprio.source.descriptors import WRITE, Descriptor
from dirprio.source.source import Source

Result = TypeVar("Result")
_HIDDEN_FILE_SECONDS = 1.0


class Caller(NamedTuple):
    uid: int
    gid: int
    pid: int
    umask: int = 0


class Namespace:
    def __init__(
        self, source: Source, table: InodeTable, dentries: Dentries, opener: Opener, coherence: Coherence,
        tree: Tree, xattrs: ExtendedAttributes, silly_renames: SillyRenames, opens_followed: bool,
        synchronous: bool,
    ) -> None:  # fmt: skip
        """`synchronous` is the dirsync mount option, which the kernel leaves to us."""
        self._source = source
        self._opens_followed = opens_followed
        self._synchronous = synchronous
        self._descriptors = source.descriptors
        self._table = table
        self._coherence = coherence
        self._opener = opener
        self._dentries = dentries
        self._silly_renames = silly_renames
        self._tree = tree
        self._xattrs = xattrs
        self._identity = os.geteuid(), os.getegid()

    def create(self, directory: Directory, name: bytes | None, mode: int, caller: Caller) -> Node:
        """A new regular file, with no open of a program's behind it."""
        node, descriptor = self.create_open(directory, name, mode, os.O_WRONLY, caller)
        if not (self._opens_followed and name):  # the first write is likely to come next
            self._descriptors.add(node, WRITE, descriptor)
            return node
        try:
            descriptor.close()
        except OSError:
            self._table.release(node)
            raise
        return node

    def create_open(
        self, directory: Directory, name: bytes | None, mode: int, flags: int, caller: Caller
    ) -> tuple[Node, Descriptor]:
        """A new regular file, and the open that made it. With no name, it is one as O_TMPFILE makes."""
        mode = self._masked(directory, mode, caller)
        how = flags | (os.O_TMPFILE if name is None else os.O_CREAT | os.O_EXCL)
        return self._make(
            directory, name, caller, lambda fd: Descriptor(os.open(name or b".", how, mode, dir_fd=fd), flags)
        )

    def make_directory(self, directory: Directory, name: bytes, mode: int, caller: Caller) -> Node:
        mode = self._masked(directory, mode, caller)
        return self._make(directory, name, caller, lambda fd: os.mkdir(name, mode, dir_fd=fd))[0]

    def make_node(self, directory: Directory, name: bytes, mode: int, device: int, caller: Caller) -> Node:
        if stat.S_ISREG(mode):
            return self.create(directory, name, mode, caller)
        mode = stat.S_IFMT(mode) | self._masked(directory, mode, caller)
        return self._make(directory, name, caller, lambda fd: os.mknod(name, mode, device, dir_fd=fd))[0]

    def make_symlink(self, directory: Directory, name: bytes, target: bytes, caller: Caller) -> Node:
        return self._make(directory, name, caller, lambda fd: os.symlink(target, name, dir_fd=fd))[0]

    def link(self, node: Node, directory: Directory, name: bytes) -> Node:
        with self._table.node_locks(directory, node):
            above, descriptor = self._opener.directory(directory), self._opener.any(node)
            self._coherence.verify(node, descriptor)
            self._act([(directory, above)], lambda: syscalls.link(descriptor.path, above.fd, name))
            self._dentries.record_link(directory, name, node)
            self._descriptors.unpin(node)
            self._coherence.adopt(node, descriptor)
            return node

    def remove(self, directory: Directory, name: bytes, node: Node) -> None:
        """Unlink or rmdir. `node`, held by the caller, is what the name leads to."""
        with self._table.node_locks(directory, node):
            above = self._opener.directory(directory)
            pinned, status = self._pin_victim(node)
            try:
                if isinstance(node, Directory):
                    self._act([(directory, above)], lambda: self._rmdir(above, name, node))
                else:
                    self._act([(directory, above)], lambda: os.unlink(name, dir_fd=above.fd))
                self._dentries.record_removed(directory, name, isinstance(node, Directory))
                self._silly_renames.expect(node, status)
            finally:
                self._unpin(node, pinned)

    def rename(
        self,
        old: Place,
        new: Place,
        node: Node,
        target: Node | None,
        flags: int,
    ) -> None:
        """`node` and `target`, held by the caller, are what the two names lead to."""
        with self._table.node_locks(old[0], new[0], node, target):
            old_above, new_above = self._opener.directory(old[0]), self._opener.directory(new[0])
            parents = list({old[0]: old_above, new[0]: new_above}.items())
            pins: dict[Node, Descriptor | None] = {}
            try:
                pins[node], _ = self._pin(node, in_use=False)
                if target is not None:
                    pins[target], target_status = (
                        self._pin(target, False)
                        if flags & syscalls.RENAME_EXCHANGE
                        else self._pin_victim(target)
                    )
                self._act(parents, lambda: syscalls.rename(old_above.fd, old[1], new_above.fd, new[1], flags))
                if target is node:
                    return  # two links to one file: nothing happens
                vacated = self._is_vacated(*old, old_above, flags)
                swapped = target if flags & syscalls.RENAME_EXCHANGE else None
                self._dentries.record_renamed(old, new, node, swapped, vacated)
                if target is not None and swapped is None:
                    self._silly_renames.expect(target, target_status)
            finally:
                for pinned_node, pinned in pins.items():
                    self._unpin(pinned_node, pinned)

    def _is_vacated(self, directory: Directory, name: bytes, above: Descriptor, flags: int) -> bool:
        """Whether a rename freed its old name. Between two links to one file it does nothing."""
        if flags & ~syscalls.RENAME_NOREPLACE:
            return False  # the target or a whiteout took its place
        return not (directory.is_watched and os.access(name, os.F_OK, dir_fd=above.fd, follow_symlinks=False))

    def _masked(self, directory: Directory, mode: int, caller: Caller) -> int:
        return self._xattrs.masked(directory, stat.S_IMODE(mode), caller.umask)

    def _make(
        self,
        directory: Directory,
        name: bytes | None,
        caller: Caller,
        make: Callable[[int], Descriptor | None],
    ) -> tuple[Node, Descriptor]:
        if self._source.is_bare:
            raise os_error(errno.EROFS)
        with self._table.node_lock(directory):
            above = self._opener.directory(directory)
            try:
                opened = self._act([(directory, above)], lambda: self._as_caller(caller, make, above.fd))
            except FileExistsError:
                # Made in the source a moment ago. ESTALE has the kernel look the name up again, and then
                # report EEXIST or open the file, as the caller's flags and rights decide.
                self._dentries.forget_listing(directory)
                self._coherence.ask_server_for_names(directory)
                if name is not None and directory.volume.remote:  # its cached listing may still lack the name
                    with suppress(OSError):
                        if (found := self._tree.look_again(directory, name)) is not None:
                            self._table.release(found)
                raise os_error(errno.ESTALE) from None
            made = opened or Descriptor(os.open(name or b"", os.O_PATH | os.O_NOFOLLOW, dir_fd=above.fd))
            candidate = self._tree.new_node(os.fstat(made.fd), made.fd)
            node = self._dentries.record_created(directory, name, candidate, opened is not None)
            if name is None:
                self._descriptors.pin(node, made)
            elif directory.volume.ignores_case is None:
                case.probe(directory.volume, above, name)
        if opened is not None:
            self._xattrs.note_new(node, opened)
        elif isinstance(node, Directory):
            with suppress(OSError):  # what the kernel is about to ask costs less now than in its own request
                self._coherence.refresh(node)  # which also watches it
                self._tree.entries(node, 0, 0)
        return node, made

    def _as_caller(
        self, caller: Caller, make: Callable[[int], Descriptor | None], fd: int
    ) -> Descriptor | None:
        if caller[:2] == self._identity or credentials.current() is not None:
            return make(fd)
        with credentials.acting_as(Credentials(caller.uid, caller.gid)):
            return make(fd)

    def _act(self, parents: list[tuple[Directory, Descriptor]], action: Callable[[], Result]) -> Result:
        """Change some directories in the source. Needs their node locks."""
        try:
            result = action()
        except OSError as error:
            if not self._source.made_space(error):
                raise
            result = action()
        finally:  # afterwards, so that a look-up which may have seen the old state looks again
            for directory, _ in parents:
                self._dentries.note_names_changed(directory)
        for directory, descriptor in parents:
            if not directory.is_watched:
                # Our change hides others' from the directory's mtime, so the next pass must ask the source.
                self._dentries.expire_listing(directory)
            self._adopt(directory, descriptor)
            if self._synchronous:
                self._sync(directory, descriptor)
        return result

    def _sync(self, directory: Directory, reached: Descriptor) -> None:
        try:
            opened = self._opener.reopen(directory, os.O_RDONLY, reached)
            os.fsync(opened.fd)
        except OSError as error:
            if error.errno != errno.EINVAL:  # which says that the source has no such thing
                self._dentries.forget_listing(directory)
                raise

    def _adopt(self, node: Node, descriptor: Descriptor) -> None:
        try:
            self._coherence.adopt(node, descriptor)
        except OSError:  # the change is made, and must be reported as made
            self._table.expire(node)

    def _pin_victim(self, node: Node) -> tuple[Descriptor | None, os.stat_result]:
        """For a file that loses a name. A remote source would keep it, hidden, for any descriptor of ours."""
        if not (self._opens_followed and node.volume.remote and node.is_file) or self._descriptors.is_open(
            node
        ):
            return self._pin(node, in_use=node.refcount > 1)
        status = self._coherence.verify(node, self._opener.by_name(node))
        self._descriptors.close_now(node)
        self._dentries.begin_unlink(node)
        return None, status

    def _pin(self, node: Node, in_use: bool) -> tuple[Descriptor, os.stat_result]:
        try:
            pinned = self._opener.pin(node, closing_ok=not in_use)
            status = self._coherence.verify(node, pinned)
        except OSError:
            if not node.needs_pin:
                self._descriptors.unpin(node)
            raise
        self._dentries.begin_unlink(node)
        return pinned, status

    def _unpin(self, node: Node, pinned: Descriptor | None) -> None:
        if pinned is None:
            self._table.expire(node)
        else:
            self._adopt(node, pinned)
        self._dentries.end_unlink(node)

    def _rmdir(self, above: Descriptor, name: bytes, node: Directory) -> None:
        """A remote source keeps a deleted file, hidden, until we close it just after the kernel lets go."""
        deadline = time.monotonic() + _HIDDEN_FILE_SECONDS
        while True:
            try:
                return os.rmdir(name, dir_fd=above.fd)
            except OSError as error:
                if error.errno in GONE or not node.volume.remote or time.monotonic() > deadline:
                    raise
                reached = self._opener.directory(node)
                hidden = os.listdir(reached.path)
                if not hidden or not all(map(HIDDEN_NAME.fullmatch, hidden)):
                    return os.rmdir(name, dir_fd=above.fd)
            self._descriptors.close_released(0)
            time.sleep(0.005)
