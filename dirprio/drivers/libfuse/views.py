"""What the kernel has been shown under each path.

libfuse gives every path a kernel inode of its own and offers no way to invalidate one. So whether the kernel
may keep its pages is decided at each open, by comparing the file with what that inode has seen.

A file that is replaced in the source while open would share its inode, and so its size and pages, with its
successor. At the next look-up the two are *parted*: libfuse is told to unlink the path, which moves the open
file to a hidden name. Only a race with that leaves an inode shared.
"""

import itertools
import threading
from collections import OrderedDict
from dataclasses import dataclass

from dirprio.fs.inodes.nodes import Node
from dirprio.fs.opens.open_file import OpenFile

_MAX_VIEWS = 20_000  # one that is forgotten costs a re-read from the pools


@dataclass(slots=True)
class View:
    size_bytes: int  # as the kernel has it
    pages: tuple[object, ...] = ()  # the state of the file that its pages show
    node: Node | None = None  # the file that is open through the page cache, while there is one
    opens: int = 0
    is_shared: bool = False  # with a successor of that file, whose size the kernel may have taken


@dataclass(slots=True)
class Handle:
    node: Node  # held
    view: View | None  # None if it goes past the page cache
    opened: OpenFile | None = None  # if opens are followed


def state_of(node: Node) -> tuple[object, ...]:
    """Equal only for the same contents. A node that was dropped starts its version anew, hence the times."""
    attrs = node.attrs
    return node.inode, node.generation, node.version, attrs[8:16], attrs[32:48], attrs[52:60]


class Views:
    def __init__(self) -> None:
        self.lock = threading.Lock()  # guards the tables and every View
        self.handles: dict[int, Handle] = {}
        self._by_path: OrderedDict[bytes, View] = OrderedDict()
        self._numbers = itertools.count(1)

    def note_size(self, path: bytes, size_bytes: int) -> None:
        with self.lock:
            self._view(path, size_bytes).size_bytes = size_bytes

    def has_size(self, path: bytes, size_bytes: int) -> bool:
        view = self._by_path.get(path)
        return view is None or view.size_bytes == size_bytes

    def open_at(self, path: bytes) -> Node | None:
        """The file that is open through the page cache under a path. The path may lead elsewhere by now."""
        view = self._by_path.get(path)
        return None if view is None else view.node

    def is_contested(self, path: bytes, node: Node) -> bool:
        """Whether a file that had this path before `node` is still open through the page cache."""
        return self.open_at(path) not in (None, node)

    def share(self, path: bytes) -> None:
        """The kernel is about to take two files for one."""
        with self.lock:
            if (view := self._by_path.get(path)) is not None:
                view.is_shared = view.node is not None

    def open(self, path: bytes, node: Node, size_bytes: int, direct: bool) -> tuple[int, bool, bool]:
        """A new handle's number, whether it must go past the page cache, and whether the pages are good."""
        number = next(self._numbers)
        with self.lock:
            view = self._view(path, size_bytes)
            # The file was replaced while open. Its pages stay with the old one, or the two would mix.
            if direct or self.is_contested(path, node):
                self.handles[number] = Handle(node, None)
                view.is_shared = view.node is not None
                return number, True, not direct
            state = state_of(node)
            keep, view.pages = view.pages == state, state
            view.node = node
            view.opens += 1
            self.handles[number] = Handle(node, view)
            return number, False, keep

    def open_bare(self, node: Node) -> int:
        """A handle through which no contents go."""
        number = next(self._numbers)
        with self.lock:
            self.handles[number] = Handle(node, None)
        return number

    def close(self, number: int) -> Node:
        with self.lock:
            handle = self.handles.pop(number)
            if handle.view is not None:
                handle.view.opens -= 1
                if not handle.view.opens:
                    handle.view.node, handle.view.is_shared = None, False
            return handle.node

    def move(self, old: bytes, new: bytes | None, is_directory: bool = False) -> None:
        """Follow a rename, or with None a removal."""
        with self.lock:
            if new is not None:
                self._by_path.pop(new, None)
            below = [path for path in self._by_path if path.startswith(old + b"/")] if is_directory else []
            for path in [old, *below]:
                if (view := self._by_path.pop(path, None)) is not None and new is not None:
                    self._by_path[new + path[len(old) :]] = view

    def _view(self, path: bytes, size_bytes: int) -> View:
        view = self._by_path.get(path)
        if view is None:
            while len(self._by_path) >= _MAX_VIEWS + len(self.handles):
                oldest_path, oldest = self._by_path.popitem(last=False)
                if oldest.opens:
                    self._by_path[oldest_path] = oldest
            view = self._by_path[path] = View(size_bytes)
        self._by_path.move_to_end(path)
        return view
