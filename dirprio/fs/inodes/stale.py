"""While a source hangs: giving what is cached a moment more to live, unchecked.

What is known to be out of date, and so has no time to live at all, gets none.
"""

import time

from dirprio.fs.inodes.nodes import Directory, Node
from dirprio.fs.inodes.store import NodeStore

_GRACE_SECONDS = 0.5


class StaleNodes:
    def __init__(self, store: NodeStore) -> None:
        self._store = store

    def prolong(self, node: Node) -> None:
        """A node's attributes and contents, or its listing."""
        until = time.monotonic() + _GRACE_SECONDS
        with self._store.lock:
            if node.expires:
                node.expires = max(node.expires, until)
            if isinstance(node, Directory) and (listing := node.listing) is not None:
                listing.expires = max(listing.expires, until)

    def lookup(self, directory: Directory, name: bytes) -> Node | float | None:
        """As `Dentries.lookup`, whatever has expired."""
        until = time.monotonic() + _GRACE_SECONDS
        with self._store.lock:
            if (node := directory.children.get(name)) is not None:
                if not node.expires:
                    return None
                node.expires = max(node.expires, until)
                self._store.hold(node)
                return node
            index = directory.index
            if index is not None and (name in index.absent or (index.listing and name not in index.listing)):
                return until
        return None
