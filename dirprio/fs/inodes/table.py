"""The inode table: which nodes exist, under what names, in which pool and for how long. No I/O.

Threading, for the whole filesystem:

- `InodeTable.lock` guards the table, every field of every node, the block cache and the rules. It is never
  held across a call into the source, so a hit, which needs nothing else, cannot wait behind one. Single
  fields may be read without it.
- A node lock (`InodeTable.turn`) is held across a change to that node in the source and the recording of
  the result. Whoever finds the source different from the record takes the turn and looks again; only then
  is the change someone else's. A thread takes one turn, or several at once through `turns`, and takes them
  before the lock.

A node lives while it is held, has blocks, has children or is in the metadata pools.
"""

import itertools
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from dirprio.cache.metadata import MetadataPools
from dirprio.cache.pools import MOUNT_OVERHEAD, Block, BlockCache
from dirprio.cache.rules import PriorityTable, Rule
from dirprio.fs.inodes.nodes import RETIRED, ROOT_ID, Directory, Index, Node, join

NODE_BYTES = 700  # in the metadata pools; a file with blocks pays for its node in the block cache
NORMAL_METADATA_BYTES = 8 << 20
_NODE_LOCKS = 1021


class NodeLocks:
    """Several turns, taken in one fixed order."""

    def __init__(self, locks: list[Any]) -> None:
        self._locks = locks

    def __enter__(self) -> None:
        for lock in self._locks:
            lock.acquire()

    def __exit__(self, *_: object) -> None:
        for lock in self._locks:
            lock.release()


class InodeTable:
    """Callers hold `lock`, and call `balance` before they let go of it if they added anything."""

    def __init__(self, size_bytes: int, policy: str) -> None:
        self.lock = threading.Lock()
        self.cache = BlockCache(size_bytes, policy, MOUNT_OVERHEAD, self._note_eviction)
        self.rules = PriorityTable()
        self.by_id: dict[int, Node] = {}
        self.moves = 0  # grows whenever a name is taken from a node
        self.on_drop: list[Callable[[Node], None]] = []
        self.on_place: Callable[[Directory, bool], None] = lambda directory, moved: None
        # A node's id is its inode number, which saves a second table, unless that id is taken.
        self._aliased: dict[int, Node] = {}
        self._spare_ids = itertools.count(1 << 63)
        self._metadata: MetadataPools[Node | Index] = MetadataPools(NORMAL_METADATA_BYTES, 0)
        self._charged_bytes = 0
        self._idle: list[Node] = []  # may have lost their last reason to live
        self._node_locks = [threading.RLock() for _ in range(_NODE_LOCKS)]
        self.resize(size_bytes)

    def node_lock(self, node: Node) -> AbstractContextManager[bool]:
        return self._node_locks[node.id % _NODE_LOCKS]

    def node_locks(self, *nodes: Node | None) -> NodeLocks:
        return NodeLocks(
            [self._node_locks[at] for at in sorted({node.id % _NODE_LOCKS for node in nodes if node})]
        )

    def find(self, inode: int) -> Node | None:
        node = self._aliased.get(inode) or self.by_id.get(inode)
        return node if node and node.inode == inode and not node.flags & RETIRED else None

    def add(self, node: Node) -> None:
        if not self.by_id:
            node.id = ROOT_ID
        while node.id in self.by_id or not node.id:
            node.id = next(self._spare_ids)
        self.by_id[node.id] = node
        if node.id != node.inode:
            self._aliased[node.inode] = node

    def retire(self, node: Node) -> None:
        """Stop finding a node by its inode number."""
        node.flags |= RETIRED
        if self._aliased.get(node.inode) is node:
            del self._aliased[node.inode]

    def hold(self, node: Node) -> None:
        if not node.refcount:
            self._metadata.remove(node)
        node.refcount += 1

    def release(self, node: Node, count: int = 1) -> None:
        node.refcount -= count
        if not node.refcount:
            self._idle.append(node)
            self.balance()

    def attach(self, directory: Directory, name: bytes, node: Node) -> None:
        """Record a name, which must be free. A directory must have no other."""
        directory.children[name] = node
        if node.parent is None:
            node.parent, node.name = directory, name
        else:
            node.links = [*(node.links or ()), (directory, name)]
        self.list_name(directory, name, node)
        if not isinstance(node, Directory):
            self.classify(node)
        elif self.rules:
            self.on_place(node, bool(node.children))
            self.classify_tree(node)

    def list_name(self, directory: Directory, name: bytes, node: Node) -> None:
        """Make a directory's index agree that a name leads to a node."""
        if (index := directory.index) is not None:
            index.absent.pop(name, None)
            if index.listing is not None:
                index.listing.add(name, node.inode, node.mode >> 12)
                self.keep_index(directory)

    def detach(self, directory: Directory, name: bytes) -> Node | None:
        """Record that a name is gone. A node left with none lives only while it is held."""
        if directory.index is not None and directory.index.listing is not None:
            directory.index.listing.remove(name)
        node = self._unname(directory, name)
        if node is not None:
            self.moves += 1
            self._idle.append(node)
            if node.parent is not None:
                self.classify(node)
        return node

    def keep_index(self, directory: Directory) -> Index:
        """A directory's index, made if need be, and now the youngest in its pool."""
        index = directory.index = directory.index or Index(directory)
        self._metadata.add(index, index.cost_bytes, directory.account.level > 0)
        return index

    def drop_index(self, directory: Directory) -> None:
        if directory.index is not None:
            self._metadata.remove(directory.index)
            directory.index = None

    def drop_blocks(self, node: Node) -> None:
        self.cache.discard_file(node)
        self._idle.append(node)

    def classify(self, node: Node) -> None:
        """Put a node under the rule that its place calls for; with several names, the most protective."""
        rule = self._rule_for(node, node.parent, node.name) if self.rules else None
        for directory, name in node.links or ():
            rule = max(rule, self._rule_for(node, directory, name), key=_protection)
        if rule is node.account.rule:
            return
        self.cache.assign(node, rule)
        if not node.refcount:
            self._idle.append(node)
        if isinstance(node, Directory) and node.index is not None:
            self.keep_index(node)

    def classify_tree(self, directory: Directory) -> None:
        for node in directory.known_tree():
            self.classify(node)

    def resize(self, size_bytes: int) -> None:
        self._metadata.limit_bytes[True] = MOUNT_OVERHEAD.allowance_bytes + size_bytes // 2
        self.cache.resize(size_bytes)
        self.balance()

    def balance(self) -> None:
        """Drop the nodes that nothing needs, and bring the metadata pools and the budget into line."""
        metadata = self._metadata
        while True:
            if self._idle:
                self._maybe_evict(self._idle.pop())
            elif (item := metadata.pop_excess()) is not None:
                if isinstance(item, Index):
                    item.directory.index = None
                else:
                    self._drop_unless_needed(item)
            elif (growth_bytes := metadata.used_bytes[True] - self._charged_bytes) != 0:
                self._charged_bytes += growth_bytes
                self.cache.charge(growth_bytes)
            else:
                return

    def _rule_for(self, node: Node, directory: Directory | None, name: bytes) -> Rule | None:
        is_directory = isinstance(node, Directory)
        if directory is None:
            return self.rules.get(b"") if node.id == ROOT_ID else None
        inherited = directory.account.rule
        if not is_directory and (inherited is None or (inherited.recursive and not inherited.exclude)):
            return inherited
        path = directory.path()
        return None if path is None else self.rules.rule_for(join(path, name), is_directory)

    def _note_eviction(self, block: Block) -> None:
        if block.file.blocks is None:
            assert isinstance(block.file, Node)
            self._idle.append(block.file)

    def _unname(self, directory: Directory, name: bytes) -> Node | None:
        node = directory.children.pop(name, None)
        if node is None:
            return None
        if node.links is None:
            node.parent = None
        else:
            (node.parent, node.name), *others = (each for each in node.names() if each != (directory, name))
            node.links = others or None
        if not directory.children:
            directory.children = {}  # an emptied dict keeps its size
            if not directory.refcount and directory not in self._metadata:
                self._idle.append(directory)
        return node

    def _maybe_evict(self, node: Node) -> None:
        if node.refcount or self.by_id.get(node.id) is not node:
            return
        if node.parent is None:
            # Its new name may be a moment away, and a rule below it must follow.
            below = node.known_tree() if isinstance(node, Directory) and not node.flags & RETIRED else ()
            if not any(each.refcount for each in below):
                self._drop(node)
        elif node.blocks is None:
            self._metadata.add(node, NODE_BYTES, node.account.level > 0)

    def _drop_unless_needed(self, node: Node) -> None:
        if not (isinstance(node, Directory) and node.children):
            self._drop(node)

    def _drop(self, node: Node) -> None:
        for directory, name in node.names():
            self._unname(directory, name)
        if isinstance(node, Directory):
            self.drop_index(node)
            for name in list(node.children):
                self.detach(node, name)
        self.cache.discard_file(node)
        self._metadata.remove(node)
        self.retire(node)
        del self.by_id[node.id]
        for notify in self.on_drop:
            notify(node)


def _protection(rule: Rule | None) -> int:
    return 0 if rule is None else -1 if rule.bypass else rule.level
