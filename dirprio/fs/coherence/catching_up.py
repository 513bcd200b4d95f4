"""After a time without watches, as between two daemons: finding what changed in the source meanwhile.

The kernel caches what it was told about a watched source for ever, so all of that must be checked, and
watched again. What is checked by time needs nothing.
"""

import contextlib
import os
from collections.abc import Iterable

from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import ROOT_ID, Directory, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.tree import Tree


class CatchUp:
    def __init__(
        self, table: InodeTable, dentries: Dentries, opener: Opener, coherence: Coherence, tree: Tree
    ) -> None:
        self._table = table
        self._dentries = dentries
        self._opener = opener
        self._coherence = coherence
        self._tree = tree

    def run(self, directories: Iterable[tuple[Directory, bytes]], files: Iterable[Node]) -> None:
        """Each directory comes with the attributes that it had before the kernel cached any of its names."""
        changed = []
        for directory, old_attrs in directories:
            self._check(directory)
            if directory.id == ROOT_ID or not attributes.unchanged(old_attrs, directory.attrs):
                changed.append(directory)
        for directory in changed:
            self._check_names(directory)
        for node in files:
            self._check(node)

    def _check(self, node: Node) -> None:
        if node.volume.remote or node.is_valid or not self._table.hold(node):
            return
        try:
            self._coherence.refresh(node)
        except OSError:
            self._table.invalidate_in_kernel(node)
        finally:
            self._table.release(node)

    def _check_names(self, directory: Directory) -> None:
        """The kernel may hold a new name as absent, and an open file may have been given one."""
        if directory.volume.remote or not self._table.hold(directory):
            return
        try:
            with contextlib.suppress(OSError):
                known = self._dentries.invalidate_listing(directory)
                reached = self._opener.directory(directory)
                with os.scandir(reached.path) as entries:
                    new = [(each.name, each.inode()) for each in entries if each.name not in known]
                for name, inode in new:
                    if inode ^ directory.volume.inode_mask in self._table.by_id:
                        self.find_again(directory, name)
                    self._dentries.invalidate_in_kernel(directory, name, listing=False)
                for name in known:
                    self.find_again(directory, name)
        finally:
            self._table.release(directory)

    def find_again(self, directory: Directory, name: bytes) -> None:
        """Look a name up, which gives it to a node that has lost its own."""
        with contextlib.suppress(OSError):
            if (node := self._tree.lookup(directory, name)) is not None:
                self._table.release(node)
