"""Reading files through the pools."""

import threading
import time

from dirprio.cache.blocks import block_length, block_span, runs
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.lower_layers import LowerLayers
from dirprio.source.source import Cost

Pieces = list[bytes | memoryview]  # the bytes of one read, in order, not yet copied together


class _Flight:
    """Blocks on their way from the source. Whoever else wants them waits here rather than read them again."""

    def __init__(self, version: int) -> None:
        self.version = version
        self.blocks: dict[int, bytes] = {}  # stays empty if the read fails or is overtaken by a change
        self.under_way = threading.Lock()
        self.under_way.acquire()


class Reader:
    def __init__(self, table: InodeTable, lower: LowerLayers, block_size_bytes: int) -> None:
        self._table = table
        self._lower = lower
        self._coherence = lower.coherence
        self._block_size_bytes = block_size_bytes
        self._flights: dict[tuple[Node, int], _Flight] = {}  # guarded by the table's lock

    def revalidate(self, node: Node) -> None:
        if node.expires <= time.monotonic():
            self._coherence.refresh(node)

    def cached_read(self, node: Node, offset: int, length: int) -> Pieces | None:
        """The bytes, if all are in memory. Nothing is counted otherwise."""
        if node.expires <= time.monotonic():
            return None
        cache = self._table.cache
        with self._table.lock:
            length = min(length, node.size_bytes - offset)
            if length <= 0:
                return []
            resident = node.blocks
            if resident is None:
                return None
            span = block_span(offset, length, self._block_size_bytes)
            try:
                blocks = [resident[index].data for index in span]
            except KeyError:
                return None
            for index in span:
                cache.get(node, index)
            node.account.hit_bytes += length
        return self._trim(blocks, offset, length)

    def read(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces:
        """The bytes of a range, short only at the end of the file."""
        self.revalidate(node)
        if node.account.bypass and self._lower.read_ahead is not None:
            pieces = self._read_past_pools(node, offset, length, cost)
        else:
            pieces = self._read_blocks(node, offset, length, cost)
        if pieces is not None:
            return pieces
        # The file changed under the read. With our own writers shut out, try once more.
        with self._table.node_lock(node):
            self._coherence.verify(node, self._coherence.opener.reader(node))
            pieces = self._read_blocks(node, offset, length, cost, share=False)
            if pieces is None:  # someone else is writing it right now, so nothing can be kept
                data = self._lower.read(node, offset, length, None, cost)
                self._coherence.verify(node, self._coherence.opener.reader(node))
                return [data]
            return pieces

    def _read_past_pools(self, node: Node, offset: int, length: int, cost: Cost) -> Pieces | None:
        """Just the range: the rest of its blocks would not be kept, and read-ahead does the gathering."""
        with self._table.lock:
            version, attrs, size_bytes = node.version, node.attrs, node.size_bytes
            length = min(length, size_bytes - offset)
            misses = len(block_span(offset, length, self._block_size_bytes))
            node.account.misses += misses
        if not misses:
            return []
        cost.misses += misses
        data = self._lower.read(node, offset, length, size_bytes, cost)
        whole = len(data) == length and self._coherence.still_holds(node, attrs)
        return [data] if whole and node.version == version and not version % 2 else None

    def _read_blocks(
        self, node: Node, offset: int, length: int, cost: Cost, share: bool = True
    ) -> Pieces | None:
        """None unless every block is of one version of the file."""
        table = self._table
        found: dict[int, bytes] = {}
        awaited: dict[int, _Flight] = {}
        missing = []
        with table.lock:
            version, attrs = node.version, node.attrs
            length = min(length, node.size_bytes - offset)
            span = block_span(offset, length, self._block_size_bytes)
            own = _Flight(version)
            for index in span:
                if (block := table.cache.get(node, index)) is not None:
                    found[index] = block.data
                elif share and (flight := self._flights.setdefault((node, index), own)) is not own:
                    awaited[index] = flight
                else:
                    missing.append(index)
            node.account.hit_bytes += length * len(found) // max(1, len(span))
        cost.misses += len(span) - len(found)
        try:
            if missing:
                self._load(node, attrs, missing, own, cost)
        finally:
            with table.lock:
                for index in missing if share else ():
                    del self._flights[node, index]
            own.under_way.release()
        found.update(own.blocks)
        for index, flight in awaited.items():
            with flight.under_way:
                if flight.version == version and index in flight.blocks:
                    found[index] = flight.blocks[index]
        if len(found) < len(span):
            return None
        return self._trim([found[index] for index in span], offset, length) if span else []

    def _load(self, node: Node, attrs: bytes, missing: list[int], flight: _Flight, cost: Cost) -> None:
        """Fetch blocks and, if the file was still as `attrs` say afterwards, admit them."""
        size_bytes = attributes.unpack(attrs).size_bytes
        blocks: dict[int, bytes] = {}
        source_bytes = cost.source_bytes
        for run in runs(missing):
            blocks.update(zip(run, self._lower.blocks(node, attrs, run, cost), strict=True))
        if any(
            len(data) != block_length(index, size_bytes, self._block_size_bytes)
            for index, data in blocks.items()
        ):
            return
        # What comes from the tier was read under these very attributes.
        if cost.source_bytes != source_bytes and not self._coherence.still_holds(node, attrs):
            return
        table = self._table
        with table.lock:
            if node.version != flight.version or node.version % 2:
                return
            flight.blocks = blocks
            for index, data in blocks.items():
                table.cache.put(node, index, len(data), data)
            table.balance()

    def _trim(self, blocks: Pieces, offset: int, length: int) -> Pieces:
        """Cut whole blocks down to the range that was asked for."""
        start = offset % self._block_size_bytes
        end = (start + length - 1) % self._block_size_bytes + 1
        if end < len(blocks[-1]):
            blocks[-1] = memoryview(blocks[-1])[:end]
        if start:
            blocks[0] = memoryview(blocks[0])[start:]
        return blocks
