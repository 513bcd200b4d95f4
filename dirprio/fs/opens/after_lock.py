"""Catching up with a lock's last holder, who may have worked directly in the source or on another machine."""

from contextlib import suppress

from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.tree import Tree


class AfterLock:
    def __init__(self, dentries: Dentries, watcher: Watcher, coherence: Coherence, tree: Tree) -> None:
        self._dentries = dentries
        self._watcher = watcher
        self._coherence = coherence
        self._tree = tree

    def catch_up(self, node: Node, is_first: bool) -> None:
        """`is_first`: no user of the mount had a lock on the file. The next read meets any error."""
        with suppress(OSError):
            # The holder may have written within one tick of the source's clock, which no stamp shows.
            self._coherence.ask_server(node, suspect=is_first or node.volume.kind.close_to_open)
        if is_first and (directory := node.parent) is not None:
            # A database's lock also guards its journal, which is named after it.
            names = self._dentries.named_after(directory, node.name) | self._watcher.pending_names(directory)
            if names := names - {node.name, b""}:
                self._coherence.ask_server_for_names(directory)
            for name in names:
                with suppress(OSError):
                    self._check(directory, name)

    def _check(self, directory: Directory, name: bytes) -> None:
        before = directory.children.get(name)
        if (found := self._tree.look_again(directory, name)) is not None:
            if found is not before:
                self._dentries.invalidate_in_kernel(directory, name, listing=True)
            self._tree.release(found)
