"""Files' contents in the memory pools."""

import threading
from collections.abc import Callable

from dirprio.cache.blocks import block_length, block_span
from dirprio.cache.pools import MOUNT_OVERHEAD, Account
from dirprio.cache.refused import RefusedBlocks
from dirprio.cache.rules import Rule
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import ESTIMATED, OPENED, WRITTEN, Node
from dirprio.fs.inodes.store import NodeStore

Pieces = list[bytes | memoryview]  # the bytes of one read, in order, not yet copied together
# Brings a file's blocks into line with a change, given its old size. False: they must all be dropped.
Update = Callable[[int], bool]
# The kernel and a local source both have what was just written. Past this offset, a third copy in the normal
# pool would cost a third of a long write's time, and push out what was read.
WRITE_AROUND_BYTES = 8 << 20
_size = attributes.SIZE.unpack_from


class PendingRead:
    """One read through the pools. Whoever else wants its missing blocks waits for it."""

    __slots__ = ("attrs", "awaited", "found", "length", "loaded", "missing", "span", "under_way", "version")

    def __init__(self, node: Node, length: int, span: range) -> None:
        self.version, self.attrs = node.version, node.attrs
        self.length, self.span = length, span
        self.found: dict[int, bytes] = {}
        self.awaited: dict[int, PendingRead] = {}
        self.missing: list[int] = []
        self.loaded: dict[int, bytes] = {}  # stays empty if the read fails or is overtaken by a change
        self.under_way = threading.Lock()
        self.under_way.acquire()


class Blocks:
    def __init__(self, store: NodeStore, block_size_bytes: int, kernel_cache: bool = True) -> None:
        self._kernel_cache = kernel_cache
        self.block_size_bytes = block_size_bytes
        self._store = store
        self._lock = store.lock
        self._cache = store.cache
        self._pending: dict[tuple[Node, int], PendingRead] = {}
        self._refused = RefusedBlocks(block_size_bytes)

    # Reading

    def cached(self, node: Node, offset: int, length: int) -> Pieces | None:
        """The bytes, if all are in memory. Nothing is counted otherwise."""
        with self._lock:
            resident, size_bytes = node.blocks, _size(node.attrs)[0]
            if (
                resident
                and 0 in resident
                and not offset
                and len(whole := resident[0].data) == size_bytes <= length
            ):
                self._cache.get(node, 0)  # a small file is read in one piece, and needs no trimming
                node.account.hit_bytes += size_bytes
                return [whole]
            length = min(length, size_bytes - offset)
            if length <= 0:
                return []
            if resident is None:
                return None
            span = block_span(offset, length, self.block_size_bytes)
            try:
                blocks = [resident[index].data for index in span]
            except KeyError:
                return None
            for index in span:
                self._cache.get(node, index)
            node.account.hit_bytes += length
        return self.trim(blocks, offset, length)

    def peek(self, node: Node, offset: int, length: int, bypass: Rule) -> Pieces | None:
        """Like `cached`, but no block is refreshed, and the hits count for the bypass rule."""
        with self._lock:
            length, resident = min(length, node.size_bytes - offset), node.blocks or {}
            span = block_span(offset, length, self.block_size_bytes)
            if not span or not all(index in resident for index in span):
                return None
            account = self._cache.account(bypass)
            account.hits += len(span)
            account.hit_bytes += length
            return self.trim([resident[index].data for index in span], offset, length)

    def begin_read(
        self, node: Node, offset: int, length: int, share: bool, counted: bool = True
    ) -> PendingRead:
        """Sort a range's blocks into found, missing and, with `share`, awaited. `end_read` must follow."""
        with self._lock:
            length = min(length, node.size_bytes - offset)
            read = PendingRead(node, length, block_span(offset, length, self.block_size_bytes))
            get = self._cache.get if counted else self._cache.renew
            hits = 0
            for index in read.span:
                if (block := get(node, index)) is not None:
                    read.found[index] = block.data
                    hits += 1
                elif node.account.keep and (data := self._refused.get((node, node.version, index))):
                    read.found[index] = data
                elif share and (other := self._pending.setdefault((node, index), read)) is not read:
                    read.awaited[index] = other
                else:
                    read.missing.append(index)
            if counted:
                node.account.hit_bytes += length * hits // max(1, len(read.span))
        return read

    def end_read(self, node: Node, read: PendingRead, loaded: dict[int, bytes]) -> None:
        """Admit the blocks that were loaded, unless the file has changed since the read began."""
        try:
            with self._lock:
                for index in read.missing:
                    if self._pending.get((node, index)) is read:
                        del self._pending[node, index]
                if loaded and node.version == read.version and not node.version % 2:
                    read.loaded = loaded
                    for index, data in loaded.items():
                        is_refused = self._cache.put(node, index, len(data), data) is None
                        if is_refused and node.account.keep and read.length < sum(map(len, loaded.values())):
                            self._refused.add((node, node.version, index), data)
                    self._store.balance()
        finally:
            read.under_way.release()

    def count_bypass(self, node: Node, offset: int, length: int, rule: Rule | None) -> tuple[int, bytes, int]:
        """Count a read past the pools, for `rule` or the file's own. Gives version, attributes, misses."""
        with self._lock:
            misses = len(block_span(offset, min(length, node.size_bytes - offset), self.block_size_bytes))
            (self._cache.account(rule) if rule else node.account).misses += misses
            return node.version, node.attrs, misses

    def contents(self, node: Node) -> dict[int, bytes]:
        """A file's resident blocks, by index. It counts as no use of them."""
        with self._lock:
            return {index: block.data for index, block in (node.blocks or {}).items()}

    def trim(self, blocks: Pieces, offset: int, length: int) -> Pieces:
        """Cut whole blocks down to the range that was asked for."""
        start = offset % self.block_size_bytes
        end = (start + length - 1) % self.block_size_bytes + 1
        if end < len(blocks[-1]):
            blocks[-1] = memoryview(blocks[-1])[:end]
        if start:
            blocks[0] = memoryview(blocks[0])[start:]
        return blocks

    # Writing. These need the node lock.

    def begin_change(self, node: Node) -> None:
        """Before a change to a file's contents in the source. `end_change` or `fail_change` must follow."""
        with self._lock:
            node.version += 1
            node.flags |= WRITTEN | OPENED

    def end_change(
        self, node: Node, attrs: bytes, batch: int, changed: tuple[int, int], update: Update
    ) -> None:
        """`changed` is the offset and length of what may differ, besides the file's end.

        `batch` is the watcher's next. `update` runs under the lock, and is made of the `apply_` methods.
        """
        store = self._store
        with self._lock:
            self._end(node, batch)
            old_attrs, node.attrs = node.attrs, attrs
            for notify in store.on_own_change:
                notify(node, old_attrs, *changed)
            same_mode = old_attrs[attributes.MODE_BYTES] == attrs[attributes.MODE_BYTES]
            old_size_bytes = _size(old_attrs)[0]
            as_expected = update(old_size_bytes)
            store.kernel_sizes.note_write(node, old_size_bytes, sum(changed), as_expected)
            if not (as_expected and same_mode):
                store.invalidate(node)
            store.balance()

    def end_write(
        self, node: Node, attrs: bytes, batch: int, offset: int, data: bytes | memoryview, append: bool
    ) -> None:
        """`end_change` for a write, of which the source took `data`."""

        def update(old_size_bytes: int) -> bool:
            if node.size_bytes != max(old_size_bytes, offset + len(data)) or (
                append and offset != old_size_bytes
            ):
                return False
            self._apply_write(node, offset, data, old_size_bytes)
            return True

        self.end_change(node, attrs, batch, (offset, len(data)), update)

    def record_append(
        self, node: Node, attrs: bytes, batch: int, offset: int, data: bytes | memoryview
    ) -> None:
        """A plain file now ends with `data`, and has changed in no other way.

        It needs no `begin_change`: whatever a reader got meanwhile from before the old end is still true.
        """
        start = offset % self.block_size_bytes
        end = start + len(data)
        with self._lock:
            node.attrs, node.modified_in = attrs, batch
            node.version += 2
            if node.xattrs:
                node.xattrs = None
            if end > self.block_size_bytes or offset >= WRITE_AROUND_BYTES:
                self._apply_write(node, offset, data, offset)
            elif not start:
                self._cache.put(node, offset // self.block_size_bytes, end, bytes(data))
            elif node.blocks and (block := node.blocks.get(offset // self.block_size_bytes)):
                self._cache.grow(block, end, block.data + data)
            self._store.balance()

    def mark_estimated(self, node: Node) -> None:
        """The attributes that a write has just left were worked out, and not asked of the source."""
        with self._lock:
            node.flags |= ESTIMATED
            node.expires = 0.0

    def fail_change(self, node: Node, batch: int) -> None:
        """The source may have taken any part of it."""
        with self._lock:
            self._end(node, batch)
            node.expires = 0.0
            self._store.drop_blocks(node)
            self._store.balance()

    def note_delayed_write(self, node: Node) -> None:
        with self._lock:
            node.version += 2

    def apply_resize(self, node: Node, kept_bytes: int, limit: int) -> None:
        """After a change of size, cut the block in which the old contents end, or fill it with zeros."""
        index, kept = divmod(kept_bytes, self.block_size_bytes)
        block = node.blocks.get(index) if node.blocks else None
        if block is None or limit < kept_bytes:
            return
        length = block_length(index, limit, self.block_size_bytes)
        if length != block.size_bytes:
            self._cache.put(node, index, length, block.data[:kept].ljust(length, b"\0"))

    def apply_discard(self, node: Node, first_index: int) -> None:
        self._cache.discard_file(node, first_index)

    def _apply_write(self, node: Node, offset: int, data: bytes | memoryview, old_size_bytes: int) -> None:
        """Update the resident blocks that a write touched, and admit those that it filled."""
        if offset > old_size_bytes:
            self.apply_resize(node, old_size_bytes, offset)
        cache, step = self._cache, self.block_size_bytes
        admits = (
            offset < WRITE_AROUND_BYTES or node.account.level or node.volume.remote or not self._kernel_cache
        )
        index, start = divmod(offset, step)
        if node.account.bypass or (not admits and index * step >= old_size_bytes):
            return
        while data:
            piece, data = data[: step - start], data[step - start :]
            end = start + len(piece)
            block = node.blocks.get(index) if node.blocks else None
            if not start and (end == step or end >= old_size_bytes - index * step):
                if admits or block is not None:
                    cache.put(node, index, end, bytes(piece))
            elif block is not None and start == block.size_bytes:
                cache.grow(block, end, block.data + piece)
            elif block is not None:
                old = memoryview(block.data)
                new = b"".join((old[:start], piece, old[end:]))
                cache.put(node, index, len(new), new)
            index, start = index + 1, 0

    def _end(self, node: Node, batch: int) -> None:
        node.version += 1
        node.modified_in = batch
        if node.xattrs:
            node.xattrs = None  # a write removes file capabilities

    # The pools as a whole

    @property
    def size_bytes(self) -> int:
        return self._cache.size_bytes

    @property
    def charged_bytes(self) -> int:
        """The part of the budget that is taken."""
        return self._cache.charged_bytes

    def resize(self, size_bytes: int) -> None:
        with self._lock:
            self._store.resize(size_bytes)

    def pool_totals(self) -> dict[str, dict[str, int]]:
        with self._lock:
            return self._cache.pool_totals()

    def account(self, rule: Rule | None) -> Account:
        """What a rule's files hold and how they fared. It is for reading only."""
        with self._lock:
            return self._cache.account(rule)

    def resident(self, top: Node) -> tuple[int, int]:
        """How many files at and below a node have blocks, and their bytes."""
        with self._lock:
            held = [each.blocks for each in top.known_nodes() if each.blocks]
            return len(held), sum(block.size_bytes for blocks in held for block in blocks.values())

    def room_for(self, node: Node, offset: int, length: int) -> tuple[int, int]:
        """What a range's missing blocks would take, and what the file may take from lower levels."""
        cache, step = self._cache, self.block_size_bytes
        with self._lock:
            missing = [
                index for index in block_span(offset, length, step) if index not in (node.blocks or ())
            ]
            needed_bytes = sum(block_length(index, node.size_bytes, step) for index in missing)
            if missing and cache.charged_bytes > cache.used_bytes:
                needed_bytes += MOUNT_OVERHEAD.of_block(step) * len(missing) + MOUNT_OVERHEAD.per_file_bytes
            return needed_bytes, cache.room_bytes(node.account)

    def youngest_protected(self, block_count: int) -> list[Node]:
        """The files of the protected blocks that would be evicted last."""
        with self._lock:
            blocks = self._cache.youngest_protected(block_count)
        return [block.file for block in blocks if isinstance(block.file, Node)]

    def wholly_protected(self, node: Node) -> tuple[bytes, int, int] | None:
        """The path, version and size of a file that is all in the protected pool; None for any other."""
        with self._lock:
            size_bytes, path = node.size_bytes, node.path()
            if not node.account.level or not node.blocks or path is None:
                return None
            is_whole = len(node.blocks) == len(block_span(0, size_bytes, self.block_size_bytes))
            return (path, node.version, size_bytes) if is_whole else None
