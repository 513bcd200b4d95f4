"""Belady's rule as a replacement order: the block whose next read is farthest off goes first."""

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Iterable

from dirprio.analysis.traces.events import READ, WRITE, Event, transferred_bytes
from dirprio.cache.blocks import block_length, block_span, pieces
from dirprio.cache.orders import Fifo
from dirprio.cache.pools import Block


class NextUses:
    """When each block of a trace is used. Time is an event's position, counted from 1."""

    def __init__(self, events: Iterable[Event], block_size_bytes: int) -> None:
        self._uses: dict[tuple[str, int], list[int]] = {}  # negative where the block is wholly overwritten
        for position, event in enumerate(events, 1):
            if event.op == READ:
                for index in block_span(event.offset, transferred_bytes(event), block_size_bytes):
                    self._uses.setdefault((event.file, index), []).append(position)
            elif event.op == WRITE:
                for index, start, end in pieces(event.offset, event.length, block_size_bytes):
                    if end - start >= block_length(index, event.file_size_bytes, block_size_bytes):
                        self._uses.setdefault((event.file, index), []).append(-position)

    def next_read(self, file: str, index: int, now: int) -> float:
        """Infinite if the block's present contents are never read again."""
        uses = self._uses.get((file, index), ())
        at = bisect.bisect_right(uses, now, key=abs)
        return uses[at] if at < len(uses) and uses[at] > 0 else math.inf


class Optimal(Fifo[Block]):
    def __init__(self, next_read: Callable[[Block], float]) -> None:
        super().__init__()
        self._next_read = next_read
        self._serials = itertools.count()
        self._heap: list[tuple[float, int, Block]] = []
        self._entries: dict[Block, tuple[float, int, Block]] = {}  # the heap's other entries are outdated

    def add(self, item: Block) -> None:
        super().add(item)
        self.touch(item)

    def touch(self, item: Block) -> None:
        entry = self._entries[item] = (-self._next_read(item), next(self._serials), item)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 4 * len(self._entries) + 64:
            self._heap = sorted(self._entries.values())

    def remove(self, item: Block) -> None:
        super().remove(item)
        del self._entries[item]

    def victim(self) -> Block:
        while self._entries.get(self._heap[0][2]) is not self._heap[0]:
            heapq.heappop(self._heap)
        return self._heap[0][2]
