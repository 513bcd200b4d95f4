"""Making, removing and renaming files. A node that is returned is held."""

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from dirprio.fs.coherence.opener import GONE, os_error
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import HIDDEN_NAME
from dirprio.fs.inodes.nodes import FOREVER, OPENED, RETIRED, UNLINKED, WATCHED, WRITTEN, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree
from dirprio.fs.xattrs import DEFAULT_ACL, ExtendedAttributes
from dirprio.source import syscalls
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
        self, source: Source, table: InodeTable, coherence: Coherence, tree: Tree, xattrs: ExtendedAttributes
    ) -> None:
        self._descriptors = source.descriptors
        self._table = table
        self._coherence = coherence
        self._opener = coherence.opener
        self._tree = tree
        self._xattrs = xattrs
        self._identity = os.geteuid(), os.getegid()

    def create(self, directory: Directory, name: bytes | None, mode: int, caller: Caller) -> Node:
        """A new regular file; with no name, one as O_TMPFILE makes."""
        mode = self._masked(directory, mode, caller)
        flags = os.O_WRONLY | (os.O_TMPFILE if name is None else os.O_CREAT | os.O_EXCL)
        return self._make(
            directory, name, caller, lambda fd: Descriptor(os.open(name or b".", flags, mode, dir_fd=fd))
        )

    def make_directory(self, directory: Directory, name: bytes, mode: int, caller: Caller) -> Node:
        mode = self._masked(directory, mode, caller)
        return self._make(directory, name, caller, lambda fd: os.mkdir(name, mode, dir_fd=fd))

    def make_node(self, directory: Directory, name: bytes, mode: int, device: int, caller: Caller) -> Node:
        if stat.S_ISREG(mode):
            return self.create(directory, name, mode, caller)
        mode = stat.S_IFMT(mode) | self._masked(directory, mode, caller)
        return self._make(directory, name, caller, lambda fd: os.mknod(name, mode, device, dir_fd=fd))

    def make_symlink(self, directory: Directory, name: bytes, target: bytes, caller: Caller) -> Node:
        return self._make(directory, name, caller, lambda fd: os.symlink(target, name, dir_fd=fd))

    def link(self, node: Node, directory: Directory, name: bytes) -> Node:
        table = self._table
        with table.node_locks(directory, node):
            above, descriptor = self._opener.directory(directory), self._opener.any(node)
            self._coherence.verify(node, descriptor)
            self._act([(directory, above)], lambda: syscalls.link(descriptor.path, above.fd, name))
            with table.lock:
                table.detach(directory, name)
                table.attach(directory, name, node)
                table.hold(node)
                node.flags &= ~UNLINKED
                table.balance()
            self._descriptors.unpin(node)
            self._coherence.adopt(node, descriptor)
            return node

    def remove(self, directory: Directory, name: bytes, node: Node) -> None:
        """Unlink or rmdir. `node`, held by the caller, is what the name leads to."""
        table = self._table
        with table.node_locks(directory, node):
            above = self._opener.directory(directory)
            pinned, status = self._pin(node, in_use=node.refcount > 1)
            try:
                if isinstance(node, Directory):
                    self._act([(directory, above)], lambda: self._rmdir(above, name, node))
                else:
                    self._act([(directory, above)], lambda: os.unlink(name, dir_fd=above.fd))
                with table.lock:
                    removed = table.detach(directory, name)
                    if isinstance(node, Directory):
                        self._retire_removed_directory(directory, name, removed)
                    self._note_absent(directory, name)
                    self._tree.silly_renames.expect(node, status)
            finally:
                self._unpin(node, pinned)

    def rename(
        self,
        old: tuple[Directory, bytes],
        new: tuple[Directory, bytes],
        node: Node,
        target: Node | None,
        flags: int,
    ) -> None:
        """`node` and `target`, held by the caller, are what the two names lead to."""
        table = self._table
        with table.node_locks(old[0], new[0], node, target):
            old_above, new_above = self._opener.directory(old[0]), self._opener.directory(new[0])
            parents = list({old[0]: old_above, new[0]: new_above}.items())
            pins: dict[Node, Descriptor] = {}
            try:
                pins[node], _ = self._pin(node, in_use=False)
                if target is not None:
                    pins[target], target_status = self._pin(target, in_use=target.refcount > 1)
                self._act(parents, lambda: syscalls.rename(old_above.fd, old[1], new_above.fd, new[1], flags))
                if target is node:
                    return  # two links to one file: nothing happens
                vacated = self._is_vacated(*old, old_above, flags)
                with table.lock:
                    table.detach(*old)
                    replaced = table.detach(*new)
                    if flags & syscalls.RENAME_EXCHANGE:
                        self._coherence.listener.name_moved(new, old)
                    elif isinstance(node, Directory):
                        self._retire_removed_directory(*new, replaced, spared=node)
                    self._coherence.listener.name_moved(old, new)
                    self._attach(*new, node)
                    if target is not None and not flags & syscalls.RENAME_EXCHANGE:
                        self._tree.silly_renames.expect(target, target_status)
                    if target is not None and flags & syscalls.RENAME_EXCHANGE:
                        self._attach(*old, target)
                    elif vacated:
                        self._note_absent(*old)
                    else:
                        table.drop_index(old[0])
            finally:
                for pinned_node, pinned in pins.items():
                    self._unpin(pinned_node, pinned)

    def _is_vacated(self, directory: Directory, name: bytes, above: Descriptor, flags: int) -> bool:
        """Whether a rename freed its old name. Onto a link that was just made, it does nothing, unheard."""
        if flags & ~syscalls.RENAME_NOREPLACE:
            return False  # the target or a whiteout took its place
        return not (
            directory.flags & WATCHED and os.access(name, os.F_OK, dir_fd=above.fd, follow_symlinks=False)
        )

    def _attach(self, directory: Directory, name: bytes, node: Node) -> None:
        """Record a name that we gave, in a table that may lag behind the source. Needs the lock."""
        if isinstance(node, Directory):
            if node.parent is not None:
                self._coherence.unlink_all_names(node)
            if directory.is_within(node):  # so it seems, until we hear that `directory` has moved out
                self._table.drop_index(directory)
                return
        self._table.attach(directory, name, node)

    def _retire_removed_directory(
        self, directory: Directory, name: bytes, removed: Node | None, spared: Node | None = None
    ) -> None:
        """Retire each directory that the kernel may think we have just removed. Needs the lock.

        One that was moved away a moment before lives on, but the kernel will never list its inode again.
        """
        for node in (removed, *self._coherence.listener.formers(directory, name)):
            if isinstance(node, Directory) and node is not spared:
                self._table.retire(node)
                for child in list(node.children):  # or they would keep it alive
                    self._coherence.unname(node, child)
                if node.parent is not None:
                    self._coherence.unlink_all_names(node)

    def _masked(self, directory: Directory, mode: int, caller: Caller) -> int:
        """The umask yields to a default ACL, which the source applies. The daemon's own umask is zero."""
        mode = stat.S_IMODE(mode)
        if mode & caller.umask and self._xattrs.get(directory, DEFAULT_ACL) is None:
            return mode & ~caller.umask
        return mode

    def _make(
        self,
        directory: Directory,
        name: bytes | None,
        caller: Caller,
        make: Callable[[int], Descriptor | None],
    ) -> Node:
        table, coherence = self._table, self._coherence
        with table.node_lock(directory):
            above = self._opener.directory(directory)
            try:
                opened = self._act([(directory, above)], lambda: self._as_caller(caller, make, above.fd))
            except FileExistsError:
                # Made in the source a moment ago. ESTALE has the kernel look the name up again, and then
                # report EEXIST or open the file, as the caller's flags and rights decide.
                with table.lock:
                    table.drop_index(directory)
                raise os_error(errno.ESTALE) from None
            made = opened or Descriptor(os.open(name or b"", os.O_PATH | os.O_NOFOLLOW, dir_fd=above.fd))
            candidate = self._tree.new_node(os.fstat(made.fd), made.fd)
            with table.lock:
                if not candidate.volume.stable_inodes and (namesake := table.find(candidate.inode)):
                    table.retire(namesake)
                node = self._tree.enter(candidate)
                node.flags |= WRITTEN | (OPENED if opened else 0)
                if name is None:
                    node.flags |= UNLINKED
                    self._descriptors.pin(node, made)
                else:
                    table.detach(directory, name)
                    self._attach(directory, name, node)
                coherence.renew(node)
                table.balance()
            if opened is not None:
                self._descriptors.add(node, WRITE, opened)
        with suppress(OSError):  # what the kernel is about to ask costs less now than in its own request
            if isinstance(node, Directory):
                coherence.refresh(node)  # which also watches it
                self._tree.entries(node, 0, 0)
            elif opened is not None and not os.listxattr(opened.fd):
                node.xattrs = ()
        return node

    def _as_caller(
        self, caller: Caller, make: Callable[[int], Descriptor | None], fd: int
    ) -> Descriptor | None:
        if caller[:2] == self._identity:
            return make(fd)
        try:
            # Without privilege, a file can be made for the mount's owner (in any group) and no one else.
            if not syscalls.act_as(caller.uid, caller.gid) and caller.uid != self._identity[0]:
                raise os_error(errno.EPERM)
            return make(fd)
        finally:
            syscalls.act_as(*self._identity)

    def _act(self, parents: list[tuple[Directory, Descriptor]], action: Callable[[], Result]) -> Result:
        """Change some directories in the source. Needs their node locks."""
        try:
            result = action()
        finally:  # afterwards, so that a look-up which may have seen the old state looks again
            for directory, _ in parents:
                directory.version += 2
        for directory, descriptor in parents:
            if not directory.flags & WATCHED:
                # Our change hides others' from the directory's mtime, so the next pass must ask the source.
                index = directory.index
                if index is not None and index.listing is not None:
                    index.listing.expires = 0.0
            self._adopt(directory, descriptor)
        return result

    def _adopt(self, node: Node, descriptor: Descriptor) -> None:
        try:
            self._coherence.adopt(node, descriptor)
        except OSError:  # the change is made, and must be reported as made
            node.expires = 0.0

    def _pin(self, node: Node, in_use: bool) -> tuple[Descriptor, os.stat_result]:
        try:
            pinned = self._opener.pin(node, closing_ok=not in_use)
            status = self._coherence.verify(node, pinned)
        except OSError:
            if not _needs_pin(node):
                self._descriptors.unpin(node)
            raise
        with self._table.lock:
            node.flags |= UNLINKED  # early, so that no reader takes this for someone else's doing
        return pinned, status

    def _unpin(self, node: Node, pinned: Descriptor) -> None:
        """A file that has lost its last known name keeps its pin until it is dropped."""
        self._adopt(node, pinned)
        with self._table.lock:
            if node.parent is None and not node.volume.stable_inodes:
                self._table.retire(node)
            if not _needs_pin(node):
                node.flags &= ~UNLINKED
                self._descriptors.unpin(node)
                if node.expires == FOREVER and not (node.parent and node.parent.flags & WATCHED):
                    self._coherence.renew(node)
            self._table.balance()

    def _note_absent(self, directory: Directory, name: bytes) -> None:
        if directory.index is None or directory.index.listing is None:
            self._tree.note_absent(directory, name)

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


def _needs_pin(node: Node) -> bool:
    """A directory that was not removed will be found again under its new name."""
    return node.parent is None and (bool(node.flags & RETIRED) or not isinstance(node, Directory))
