"""Reading files through the pools."""

import errno

from dirprio.cache.blocks import block_length, runs
from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.blocks import Blocks, PendingRead, Pieces
from dirprio.fs.inodes.nodes import FROZEN, Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.lower_layers import LowerLayers
from dirprio.source.source import Cost


class Reader:
    def __init__(
        self, table: InodeTable, blocks: Blocks, opener: Opener, coherence: Coherence, lower: LowerLayers
    ) -> None:
        self._table = table
        self._blocks = blocks
        self._opener = opener
        self._coherence = coherence
        self._lower = lower

    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None:
        """The bytes, if all are in memory and valid."""
        return self._blocks.cached(node, offset, length) if node.is_valid else None

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces:
        """The bytes of a range, short only at the end of the file."""
        self._coherence.revalidate(node)
        if cost.bypass is not None:
            pieces = self._blocks.peek(node, offset, length, cost.bypass)
            if not pieces and (data := self._lower.peek(node, offset, length)):
                pieces = [data]
            pieces = pieces or self._read_past_pools(node, offset, length, cost)
        elif node.account.bypass and self._lower.read_ahead is not None:
            pieces = self._read_past_pools(node, offset, length, cost)
        else:
            pieces = self._read_blocks(node, offset, length, cost)
        if pieces is not None:
            return pieces
        # The file changed under the read. With our own writers shut out, try once more.
        with self._table.node_lock(node):
            self._coherence.verify(node, self._opener.reader(node))
            pieces = None if cost.bypass else self._read_blocks(node, offset, length, cost, share=False)
            if pieces is None:  # someone else is writing it right now, so nothing can be kept
                data = self._lower.read(node, offset, length, None, cost)
                self._coherence.verify(node, self._opener.reader(node))
                if len(data) < min(length, node.size_bytes - offset):
                    if node.flags & FROZEN:
                        raise os_error(errno.ESTALE)  # the source cuts it to its successor's size
                    self._table.mark_shrunk(node)  # though it has grown again
                return [data]
            return pieces

    def warm(self, node: Node, offset: int, length: int, in_memory: bool) -> None:
        """Load a range onto the disk tier, if there is one, and perhaps into memory. It counts as no use."""
        for _ in range(2):
            self._coherence.revalidate(node)
            read = self._blocks.begin_read(node, offset, length, share=in_memory, counted=False)
            loaded: dict[int, bytes] = {}
            try:
                if read.missing:
                    loaded = self._load(node, read, Cost(is_warming=True))
            finally:
                self._blocks.end_read(node, read, loaded if in_memory else {})
            if loaded or not read.missing:
                return
            with self._table.node_lock(node):  # the file changed under the read
                self._coherence.verify(node, self._opener.reader(node))

    def _read_past_pools(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces | None:
        """Just the range: the rest of its blocks would not be kept, and read-ahead does the gathering."""
        version, attrs, misses = self._blocks.count_bypass(node, offset, length, cost.bypass)
        size_bytes = attributes.SIZE.unpack_from(attrs)[0]
        length = min(length, size_bytes - offset)
        if not misses:
            return []
        cost.misses += misses
        data = self._lower.read(node, offset, length, size_bytes, cost)
        whole = len(data) == length and self._coherence.still_matches(node, attrs)
        return [data] if whole and node.version == version and not version % 2 else None

    def _read_blocks(
        self, node: Node, offset: int, length: int, cost: Cost, share: bool = True
    ) -> Pieces | None:
        """None unless every block is of one version of the file."""
        read = self._blocks.begin_read(node, offset, length, share)
        cost.misses += len(read.span) - len(read.found)
        loaded: dict[int, bytes] = {}
        try:
            if read.missing:
                loaded = self._load(node, read, cost)
        finally:
            self._blocks.end_read(node, read, loaded)
        found = read.found | read.loaded
        for index, other in read.awaited.items():
            with other.under_way:
                if other.version == read.version and index in other.loaded:
                    found[index] = other.loaded[index]
        if len(found) < len(read.span):
            return None
        return self._blocks.trim([found[index] for index in read.span], offset, read.length) if found else []

    def _load(self, node: Node, read: PendingRead, cost: Cost) -> dict[int, bytes]:
        """A read's missing blocks; none if the file is no longer as it was when the read began."""
        size_bytes, step = attributes.SIZE.unpack_from(read.attrs)[0], self._blocks.block_size_bytes
        blocks: dict[int, bytes] = {}
        unchecked_bytes = cost.source_bytes - cost.staged_bytes
        for run in runs(read.missing):
            blocks.update(zip(run, self._lower.blocks(node, read.attrs, run, cost), strict=True))
        if any(len(data) != block_length(index, size_bytes, step) for index, data in blocks.items()):
            return {}
        # What comes from the tier, or was prefetched, was read under these very attributes.
        must_check = cost.source_bytes - cost.staged_bytes != unchecked_bytes
        if must_check and not self._coherence.still_matches(node, read.attrs):
            return {}
        if 0 in blocks:
            self._opener.keep_if_program(node, blocks[0])
        return blocks
