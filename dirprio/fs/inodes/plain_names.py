"""What `fs/plain.py` needs of the table's names, without the cases that a plain directory rules out."""

import os
import stat

from dirprio.fs.inodes.attributes import pack
from dirprio.fs.inodes.nodes import FOREVER, OPENED, UNLINKED, WRITTEN, Directory, Node
from dirprio.fs.inodes.store import NodeStore
from dirprio.source.descriptors import Descriptor

_REGULAR = stat.S_IFREG >> 12
_NAMES_PER_CHARGE = 8  # a growing listing is charged to its pool in steps


class PlainNames:
    def __init__(self, store: NodeStore) -> None:
        self._store = store
        self._lock = store.lock
        self._normal = store.cache.normal

    def record_created(
        self, directory: Directory, name: bytes, status: os.stat_result, generation: int
    ) -> Node | None:
        """Our new file's node, held. None if its name or number is in use, and then nothing is recorded."""
        store, volume = self._store, directory.volume
        inode = status.st_ino ^ volume.inode_mask
        node = Node(self._normal, volume, inode, generation, pack(status, inode))
        node.refcount, node.flags, node.parent, node.name = 1, WRITTEN | OPENED, directory, name
        with self._lock:
            if name in directory.children or status.st_nlink != 1 or not store.add_under_its_number(node):
                return None
            directory.children[name] = node
            if (index := directory.index) is not None:
                index.absent.pop(name, None)
                if (
                    index.listing is not None
                    and not index.listing.add(name, inode, _REGULAR) % _NAMES_PER_CHARGE
                ):
                    store.keep_index(directory)
                    store.balance()
            if directory.account is self._normal and directory.expires == FOREVER:
                node.expires = FOREVER
            else:
                store.classify(node)
                node.expires = store.expiry.of_node(node)
        return node

    def hold_file(self, directory: Directory, name: bytes) -> Node | None:
        """The file that has this name and no other, if it needs no revalidation."""
        with self._lock:
            node = directory.children.get(name)
            if node is None or not node.is_file or node.links or node.expires != FOREVER:
                return None
            self._store.hold(node)
            return node

    def begin_unlink(self, node: Node, reached: Descriptor) -> None:
        with self._lock:
            self._store.descriptors.pin(node, reached)
            node.flags |= UNLINKED
