"""The state of the inode table: which nodes exist, under what names, in which pool and for how long."""

import itertools
import os
import threading
import time
from collections.abc import Callable

from dirprio.cache.metadata import MetadataPools
from dirprio.cache.pools import MOUNT_OVERHEAD, Block, BlockCache
from dirprio.cache.rules import PriorityTable, Rule
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.kernel_sizes import KernelSizes
from dirprio.fs.inodes.listener import Listener
from dirprio.fs.inodes.nodes import (
    FOREVER,
    RACY,
    RETIRED,
    ROOT_ID,
    UNLINKED,
    WATCHED,
    Directory,
    Index,
    Node,
    join,
)
from dirprio.fs.inodes.spellings import Spellings
from dirprio.source.descriptors import READ, DescriptorCache
from dirprio.source.stamp import Stamp

NODE_BYTES = 700  # in the metadata pools; a file with blocks pays for its node in the block cache
NORMAL_METADATA_BYTES = 8 << 20
_LARGE_FILE_BYTES = 1 << 20


class NodeStore:
    """Only this package's views call it. They hold `lock`, and end with `balance` if they added anything."""

    def __init__(self, size_bytes: int, policy: str, expiry: Expiry, descriptors: DescriptorCache) -> None:
        self.expiry = expiry
        self.descriptors = descriptors
        self.listener = Listener()
        self.lock = threading.Lock()
        self.cache = BlockCache(size_bytes, policy, MOUNT_OVERHEAD, self._note_eviction)
        self.rules = PriorityTable()
        self.by_id: dict[int, Node] = {}
        self.spellings = Spellings()
        self.kernel_sizes = KernelSizes()
        self.moves = 0  # grows whenever a name is taken from a node
        # These are called under the lock, so none may block.
        self.on_drop: list[Callable[[Node], None]] = [descriptors.release, self.kernel_sizes.forget]
        self.on_watch_end: list[Callable[[Node], None]] = []
        self.on_stale: list[Callable[[Node], None]] = []  # before its contents or its last name go
        self.on_own_change: list[Callable[[Node, bytes, int, int], None]] = []  # old attributes, and a range
        self.on_place: Callable[[Directory, bool], None] = lambda directory, moved: None
        self.on_rename: Callable[[Node], None] = lambda node: None  # if it has a `record_at`
        # A node's id is its inode number, which saves a second table, unless that id is taken.
        self._aliased: dict[int, Node] = {}
        self._spare_ids = itertools.count(1 << 63)
        self._metadata: MetadataPools[Node | Index] = MetadataPools(NORMAL_METADATA_BYTES, 0)
        self._charged_bytes = 0
        self._idle: list[Node] = []  # may have lost their last reason to live
        self.resize(size_bytes)

    def find(self, inode: int) -> Node | None:
        node = self._aliased.get(inode) or self.by_id.get(inode)
        return node if node and node.inode == inode and not node.flags & RETIRED else None

    def add(self, node: Node) -> None:
        if not self.by_id:
            node.id = ROOT_ID
        elif not node.generation or not node.volume.has_generations:
            node.id = 0  # an id may come back only with another generation, or old file handles would work
        while node.id in self.by_id or not node.id:
            node.id = next(self._spare_ids)
        self.by_id[node.id] = node
        if node.id != node.inode:
            self._aliased[node.inode] = node

    def add_under_its_number(self, node: Node) -> bool:
        """`add`, for a node with a generation. False if another node has that id or that inode number."""
        inode = node.inode
        if inode in self.by_id or inode in self._aliased or not (inode and node.generation):
            return False
        self.by_id[inode] = node
        return True

    def index_inherited(self, first_spare_id: int) -> None:
        """Take in the nodes that were put straight into `by_id`. Of two with one number, a named one wins."""
        self._spare_ids = itertools.count(first_spare_id)
        for node in self.by_id.values():
            if not node.refcount:
                self._idle.append(node)
            if node.id != node.inode and not node.flags & RETIRED:
                other = self.find(node.inode)
                if other is not None and other is not node and other.parent is None:
                    self.retire(other)
                if other is None or node.parent is not None or other.flags & RETIRED:
                    self._aliased[node.inode] = node
                elif other is not node:
                    self.retire(node)
        self.balance()

    def retire(self, node: Node) -> None:
        """Stop finding a node by its inode number."""
        node.flags |= RETIRED
        if self._aliased.get(node.inode) is node:
            del self._aliased[node.inode]

    def renumber(self, node: Node, inode: int) -> None:
        if self._aliased.get(node.inode) is node:
            del self._aliased[node.inode]
        node.inode = inode
        if not node.flags & RETIRED:
            self._aliased[inode] = node

    def hold(self, node: Node) -> None:
        if not node.refcount:
            self._metadata.remove(node)
        node.refcount += 1

    def release(self, node: Node, count: int = 1) -> None:
        node.refcount -= count
        if not node.refcount:
            self._idle.append(node)
        if self._idle:
            self.balance()

    def attach(self, directory: Directory, name: bytes, node: Node) -> None:
        """Record a name, which must be free. A directory must have no other."""
        directory.children[name] = node
        if directory.ignores_case:
            self.spellings.add(directory, name)
        if node.parent is None:
            node.parent, node.name = directory, name
            if node.record_at:
                self.on_rename(node)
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
            if index.listing is not None and directory.ignores_case:
                if name not in index.listing:  # the source may spell it in another way
                    index.listing.expires = 0.0
            elif index.listing is not None:
                index.listing.add(name, node.inode, node.mode >> 12)
                self.keep_index(directory)

    def detach(self, directory: Directory, name: bytes) -> Node | None:
        """Record that a name is gone. A node left with none lives only while it is held."""
        if directory.index is not None and directory.index.listing is not None:
            directory.index.listing.remove(name)
        node = self._remove_child(directory, name)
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
        for notify in self.on_stale:
            notify(node)
        self.cache.discard_file(node)
        self._idle.append(node)

    def renew(self, node: Node, status: os.stat_result) -> None:
        """Start a new time to live, and note whether the timestamps may yet hide an unwatched change."""
        node.expires = self.expiry.of_node(node)
        node.flags &= ~RACY
        if node.expires != FOREVER and not Stamp.of(status).is_settled(time.time_ns()):
            node.flags |= RACY

    def invalidate(self, node: Node, in_kernel: bool = True) -> None:
        """Forget a node's contents, here and in the kernel."""
        node.version += 2
        node.target = node.xattrs = None
        if not isinstance(node, Directory):
            self.drop_blocks(node)
            # A descriptor may go on showing what was there when it was opened. While a program only reads
            # the file, that is its due, and it is how we tell an edit from a replacement.
            if node.volume.remote and (
                self.descriptors.has_writer(node) or not self.descriptors.is_open(node)
            ):
                self.descriptors.release_reader(node)
        elif not node.flags & WATCHED:
            self.drop_index(node)
        if in_kernel:
            self.listener.node_changed(node)
        self.balance()

    def expire(self, node: Node, in_kernel: bool = True) -> None:
        """Cut a time to live short."""
        node.expires = min(node.expires, time.monotonic())
        if isinstance(node, Directory):
            self.drop_index(node)
        if in_kernel:
            self.listener.node_changed(node)

    def unlink_name(self, directory: Directory, name: bytes) -> None:
        """Record that someone else took a name away."""
        if (node := directory.children.get(name)) is not None and node.links is None:
            for notify in self.on_stale:
                notify(node)
        self.detach(directory, name)
        self.listener.name_changed(directory, name, node)
        if node is None or node.parent is not None:
            return
        descriptors = self.descriptors
        still_open = descriptors.peek(node, READ) or descriptors.held(node)
        if not node.volume.stable_inodes:
            self.retire(node)
        if (
            isinstance(node, Directory)
            or still_open is None
            or (node.flags & RETIRED and not descriptors.is_open(node))
        ):
            descriptors.release(node)
        else:
            descriptors.pin(node, still_open)
        node.expires = min(node.expires, time.monotonic() + self.expiry.seconds)

    def unlink_all_names(self, node: Node) -> None:
        """Record that none of a node's names leads to it any more."""
        for directory, name in node.names():
            self.unlink_name(directory, name)
            self.drop_index(directory)  # the name may be there still, for another file
        self.balance()

    def end_watch(self, node: Node) -> None:
        if node.flags & WATCHED:
            node.flags &= ~WATCHED
            for notify in self.on_watch_end:
                notify(node)

    def classify(self, node: Node) -> None:
        """Put a node under the rule that its place calls for; with several names, the most protective."""
        rule = self._rule_for(node, node.parent, node.name) if self.rules else None
        for directory, name in node.links or ():
            rule = max(rule, self._rule_for(node, directory, name), key=_protection)
        if rule is node.account.rule:
            return
        old_seconds = self.expiry.seconds_of(node)
        self.cache.assign(node, rule)
        if node.expires and (seconds := self.expiry.seconds_of(node)) != old_seconds:
            self.expire(node, in_kernel=seconds < old_seconds)  # a longer time begins with a new check too
        if not node.refcount:
            self._idle.append(node)
        if isinstance(node, Directory) and node.index is not None:
            self.keep_index(node)

    def classify_tree(self, directory: Directory) -> None:
        for node in directory.known_tree():
            self.classify(node)

    def resize(self, size_bytes: int) -> None:
        self._metadata.limit_bytes[True] = MOUNT_OVERHEAD.allowance_bytes + size_bytes // 2
        self._metadata.has_changed = True
        self.cache.resize(size_bytes)
        self.balance()

    def balance(self) -> None:
        """Drop the nodes that nothing needs, and bring the metadata pools and the budget into line."""
        metadata = self._metadata
        while self._idle or metadata.has_changed:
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
                metadata.has_changed = False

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

    def _remove_child(self, directory: Directory, name: bytes) -> Node | None:
        node = directory.children.pop(name, None)
        if node is None:
            return None
        self.spellings.remove(directory, name)
        if node.links is None:
            node.parent = None
        else:
            (node.parent, node.name), *others = (each for each in node.names() if each != (directory, name))
            node.links = others or None
        if node.record_at:
            self.on_rename(node)
        if not directory.children:
            directory.children = {}  # an emptied dict keeps its size
            if not directory.refcount and directory not in self._metadata:
                self._idle.append(directory)
        return node

    def _maybe_evict(self, node: Node) -> None:
        if node.refcount or self.by_id.get(node.id) is not node:
            return
        if node.parent is None:
            # A directory that was renamed in the source is nameless until the event for its new name is
            # applied. Keep it while anything below it is held, so that a rule there follows the move.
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
            self._remove_child(directory, name)
        if isinstance(node, Directory):
            self.drop_index(node)
            for name in list(node.children):
                self.detach(node, name)
        self.cache.discard_file(node)
        self._metadata.remove(node)
        self.retire(node)
        del self.by_id[node.id]
        if node.flags & UNLINKED and node.size_bytes >= _LARGE_FILE_BYTES:
            self.descriptors.hurry()  # only our descriptor keeps its space
        self.end_watch(node)
        for notify in self.on_drop:
            notify(node)


def _protection(rule: Rule | None) -> int:
    return 0 if rule is None else -1 if rule.bypass else rule.level
