"""From libfuse's paths to nodes, including the names that it invents for files deleted while open.

libfuse deletes an open file by renaming it to `.fuse_hidden...` and unlinking that at the last close. Told
not to, it fails every fstat of such a file. So it is left to it, but the hidden name exists only here: the
file is really deleted at once.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dirprio.drivers.libfuse import acl
from dirprio.drivers.libfuse.current import Current
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.namespace import Caller
from dirprio.fs.tree import as_directory

HIDDEN_NAME = re.compile(rb"\.fuse_hidden[0-9a-f]{16}")


class Paths:
    def __init__(
        self, filesystem: Filesystem, caller: Callable[[], Caller], current: Current, shared: bool
    ) -> None:
        self.hidden: dict[bytes, Node] = {}  # by name alone, since the directory may be renamed; each is held
        self._fs = filesystem
        self._tree = filesystem.tree
        self._caller = caller
        self._current = current
        self._shared = shared  # other users come too, so ACLs must be checked

    def hold(self, path: bytes, rights: int = 0, is_lookup: bool = False) -> Node:
        if self.hidden and (node := self.hidden.get(path.rpartition(b"/")[2])) is not None:
            self._fs.table.hold(node)
            return node
        if self._shared and path != b"/":
            with self._tree.at(path.rpartition(b"/")[0]) as directory:
                acl.require_search(self._fs.xattrs, as_directory(directory), self._caller())
        names = self._fs.ahead if is_lookup and self._tree.root.volume.remote else self._tree
        node = names.resolve(path, self._current.may_block)
        try:
            self.require(node, rights)
        except OSError:
            self._tree.release(node)
            raise
        return node

    def require(self, node: Node, rights: int) -> None:
        if self._shared and rights:
            acl.require(self._fs.xattrs, node, self._caller(), rights)

    @contextmanager
    def at(self, path: bytes, rights: int = 0) -> Iterator[Node]:
        node = self.hold(path, rights)
        try:
            yield node
        finally:
            self._tree.release(node)

    @contextmanager
    def place(self, path: bytes) -> Iterator[tuple[Directory, bytes]]:
        """The directory and the name that a path ends in, for a caller who is about to change them."""
        above, _, name = path.rpartition(b"/")
        with self.at(above or b"/", rights=0o3) as directory:
            yield as_directory(directory), name
