"""What the disk tier holds: a BlockCache of locations, and what its index has yet to be told.

No I/O happens here, and nothing is thread-safe: `tier` holds its lock around every call.
"""

import struct
from collections.abc import Callable, Iterable

from dirprio.cache.pools import Account, Block, BlockCache, CachedFile
from dirprio.cache.rules import Rule
from dirprio.source.stamp import Stamp
from dirprio.storage.tier.index import Changes
from dirprio.storage.tier.pages import PAGE_BYTES, FreePages, Span, pages_for, spans_of

RuleFor = Callable[[bytes], Rule | None]


class TierFile(CachedFile):
    """A source file as of one stamp. Its blocks' `data` is their location, or None while they are queued."""

    __slots__ = ("epoch", "identity", "path", "previous", "readers", "stamp")

    def __init__(self, account: Account, identity: bytes, path: bytes, stamp: Stamp) -> None:
        super().__init__(account)
        self.identity = identity
        self.path = path
        self.stamp = stamp
        self.previous: Stamp | None = None  # before the mount's own last change
        self.epoch = 0  # moves on with every change, so that a source read can tell that it overlapped one
        self.readers = 0

    def lasting_id(self) -> bytes:
        return self.identity


def owner(block: Block) -> TierFile:
    assert isinstance(block.file, TierFile)
    return block.file


class Catalog:
    def __init__(self, size_bytes: int, policy: str) -> None:
        self.cache = BlockCache(size_bytes, policy, on_evict=self._release)
        self.files: dict[bytes, TierFile] = {}
        self.free = FreePages()
        self.queue: dict[Block, bytes] = {}  # admitted, not yet written
        self.queued_bytes = 0
        self._by_path: dict[bytes, TierFile] = {}
        self._rules: set[Rule] = set()
        self._changed_files: set[bytes] = set()
        self._changed_blocks: dict[tuple[bytes, int], None] = {}  # the latest used last

    @property
    def unsaved(self) -> int:
        return len(self._changed_files) + len(self._changed_blocks)

    def load(
        self,
        files: Iterable[tuple[bytes, bytes, Stamp | None]],
        blocks: Iterable[tuple[bytes, int, bytes]],
        rule_for: RuleFor,
    ) -> None:
        """Take in an index's rows, less those beyond a tier that has shrunk. ValueError if they clash."""
        for identity, path, stamp in files:
            if stamp is None:
                self._changed_files.add(identity)
            else:
                self.files[identity] = self._by_path[path] = TierFile(
                    self.cache.normal, identity, path, stamp
                )
        taken: list[Span] = []
        for identity, block_index, location in blocks:
            try:
                spans = spans_of(location)
            except struct.error as error:
                raise ValueError("a block's location is damaged") from error
            file = self.files.get(identity)
            if file and max(map(sum, spans)) * PAGE_BYTES <= self.cache.size_bytes:
                self.cache.put(file, block_index, sum(pages for _, pages in spans) * PAGE_BYTES, location)
                taken += spans
            else:
                self._changed_blocks[identity, block_index] = None
        self.free = FreePages(taken)
        self.reassign(rule_for)

    def add_file(self, identity: bytes, path: bytes, stamp: Stamp) -> TierFile:
        if replaced := self._by_path.get(path):  # under a rule, its blocks might otherwise stay for good
            self.drop_file(replaced)
        file = self.files[identity] = self._by_path[path] = TierFile(self.cache.normal, identity, path, stamp)
        return file

    def below(self, directory_path: bytes) -> list[TierFile]:
        prefix = directory_path + b"/" if directory_path else b""
        return [file for file in self.files.values() if file.path.startswith(prefix)]

    def place(self, file: TierFile, path: bytes, rule: Rule | None) -> None:
        """Note where a file lies now, and under which rule."""
        if path != file.path:
            self._unname(file)
            file.path, self._by_path[path] = path, file
            self.note_file(file)
        if rule is not file.account.rule:
            if rule is not None:
                self._rules.add(rule)
                if rule.bypass:
                    self.drop_blocks(file)
            self.cache.assign(file, rule)

    def reassign(self, rule_for: RuleFor) -> None:
        for file in list(self.files.values()):
            self.place(file, file.path, rule_for(file.path))
            self.prune(file)
        for rule in self._rules - {file.account.rule for file in self.files.values()}:
            self._rules.remove(rule)
            self.cache.close_account(rule)

    def admit(self, file: TierFile, block_index: int, data: bytes) -> None:
        if data and not (file.blocks and block_index in file.blocks):
            block = self.cache.put(file, block_index, pages_for(len(data)) * PAGE_BYTES)
            if block is not None:
                self.queue[block] = data
                self.queued_bytes += len(data)

    def written(self, block: Block, location: bytes) -> None:
        """A queued block has reached the disk; it may have been dropped meanwhile."""
        if block not in self.queue:
            self.free.give_back(spans_of(location))
            return
        self.queued_bytes -= len(self.queue.pop(block))
        block.data = location
        self.note_block(block)
        self.note_file(owner(block))

    def holds(self, block: Block) -> bool:
        return block.file.blocks is not None and block.file.blocks.get(block.index) is block

    def drop(self, block: Block) -> None:
        if self.holds(block):
            self.cache.discard(block)
            self._release(block)

    def drop_blocks(self, file: TierFile, indexes: range = range(1 << 62)) -> None:
        blocks = file.blocks or {}
        if len(indexes) < len(blocks):
            stale = [blocks[index] for index in indexes if index in blocks]
        else:
            stale = [block for index, block in blocks.items() if index in indexes]
        for block in stale:
            self.drop(block)

    def drop_file(self, file: TierFile) -> None:
        file.epoch += 1
        self.drop_blocks(file)
        self._unlist(file)

    def prune(self, file: TierFile) -> None:
        if not file.blocks and not file.readers:
            self._unlist(file)

    def note_file(self, file: TierFile) -> None:
        self._changed_files.add(file.identity)

    def note_block(self, block: Block) -> None:
        key = (owner(block).identity, block.index)
        self._changed_blocks.pop(key, None)
        self._changed_blocks[key] = None

    def take_changes(self, now_ns: int, everything: bool = False) -> Changes:
        """The transaction that brings the index, or with `everything` an empty one, up to this moment."""
        identities, self._changed_files = self._changed_files, set()
        keys, self._changed_blocks = list(self._changed_blocks), {}
        if everything:
            identities = set(self.files)
            keys = [(file.identity, index) for file in self.files.values() for index in file.blocks or ()]
        changes = Changes()
        for identity in identities:
            file = self.files.get(identity)
            if file is None or not file.blocks:
                changes.gone_files.append((identity,))
            elif file.stamp.is_settled(now_ns):
                changes.files.append((identity, file.path, file.stamp))
            else:  # a further write could keep this stamp, and a crash keep the index from hearing of it
                changes.files.append((identity, file.path, None))
                self._changed_files.add(identity)
        for identity, block_index in keys:
            file = self.files.get(identity)
            block = file.blocks.get(block_index) if file and file.blocks else None
            if block is None or block.data is None:
                changes.gone_blocks.append((identity, block_index))
            else:
                changes.blocks.append((identity, block_index, block.data))
        return changes

    def _unlist(self, file: TierFile) -> None:
        if self.files.get(file.identity) is file:
            del self.files[file.identity]
            self._unname(file)
            self.note_file(file)

    def _unname(self, file: TierFile) -> None:
        if self._by_path.get(file.path) is file:
            del self._by_path[file.path]

    def _release(self, block: Block) -> None:
        if block.data is None:
            self.queued_bytes -= len(self.queue.pop(block))
        else:
            self.free.give_back(spans_of(block.data))
            self.note_block(block)
        self.prune(owner(block))
