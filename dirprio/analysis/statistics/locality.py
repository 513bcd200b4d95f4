"""How blocks are reused: re-references, the working set and the LRU miss-ratio curve."""

from collections import Counter
from typing import Any

from dirprio.analysis.statistics.stack import LruStack
from dirprio.analysis.traces.events import DELETE, READ, TRUNCATE, WRITE, Event, transferred_bytes
from dirprio.cache.blocks import block_length, pieces

MAX_CURVE_POINTS = 5000


class Locality:
    def __init__(self, block_size_bytes: int) -> None:
        self._block_bytes = block_size_bytes
        self._stack = LruStack()
        self._references = self._reads = self._requests = 0
        self._last_use: dict[str, dict[int, tuple[int, int]]] = {}  # file -> block -> (request, its bytes)
        self._hits_by_blocks = Counter[int]()  # by the size of cache that they need
        self._gap_bytes = Counter[int]()  # by the bit length of the gap between two uses, in requests
        self._gap_products = Counter[int]()
        self._footprint_bytes = self._footprint_sum = 0  # so far, and summed over the requests so far
        self._partial_windows: list[int] = []  # that sum, as it stood before request 1, 2, 4, ...

    def add(self, event: Event) -> int:
        """Returns the bytes of the blocks that this event is the first to use."""
        uses = self._last_use.setdefault(event.file, {})
        if event.op in (DELETE, TRUNCATE):
            first = 0 if event.op == DELETE else -(-event.file_size_bytes // self._block_bytes)
            for index in uses:
                if index >= first:
                    self._stack.remove((event.file, index))
        if event.op not in (READ, WRITE) or not (length := transferred_bytes(event)):
            return 0
        self._requests += 1
        if self._requests.bit_count() == 1:
            self._partial_windows.append(self._footprint_sum)
        new_bytes = 0
        for index, start, end in pieces(event.offset, length, self._block_bytes):
            size_bytes = block_length(index, event.file_size_bytes, self._block_bytes)
            last, old_bytes = uses.get(index, (0, 0))
            if last:
                _add_gap(self._gap_bytes, self._gap_products, self._requests - last, old_bytes)
            uses[index] = self._requests, max(size_bytes, old_bytes)
            new_bytes += max(0, size_bytes - old_bytes)
            self._references += 1
            key = event.file, index
            if event.op == READ:
                self._reads += 1
                if distance := self._stack.use(key, size_bytes):
                    self._hits_by_blocks[-(-distance // self._block_bytes)] += 1
            elif end - start == size_bytes or key in self._stack:
                self._stack.use(key, size_bytes)
        self._footprint_bytes += new_bytes
        self._footprint_sum += self._footprint_bytes
        return new_bytes

    def summary(self) -> dict[str, Any]:
        uses = [use for file in self._last_use.values() for use in file.values()]
        return {
            "block_references": self._references,
            "rereference_share": 1 - len(uses) / self._references if self._references else 0.0,
            "working_set": {
                "blocks": len(uses),
                "bytes": sum(size_bytes for _, size_bytes in uses),
                "windows": self._windows(uses),
            },
            "miss_ratio_curve": self._curve(),
        }

    def _windows(self, last_uses: list[tuple[int, int]]) -> list[dict[str, int]]:
        """Denning's mean working set: a block counts from each use until the next, or for one window.

        That sums the windows that end at each request. Those that begin before the trace does are taken out.
        """
        sizes, products = self._gap_bytes.copy(), self._gap_products.copy()
        for last, size_bytes in last_uses:
            _add_gap(sizes, products, self._requests + 1 - last, size_bytes)
        windows = []
        for power, partial in enumerate(self._partial_windows):
            held = sum(products[bits] if bits <= power else sizes[bits] << power for bits in sizes)
            whole_windows = self._requests - (1 << power) + 1
            windows.append({"requests": 1 << power, "mean_bytes": (held - partial) // whole_windows})
        return windows

    def _curve(self) -> list[dict[str, Any]]:
        """A point at each size, in whole blocks, at which hits rise. Thinned evenly if there are too many."""
        steps = sorted(self._hits_by_blocks.items())
        stride = -(-len(steps) // MAX_CURVE_POINTS)
        points, hits = [], 0
        for place, (blocks, count) in enumerate(steps, 1):
            hits += count
            is_large = count * MAX_CURVE_POINTS >= self._reads
            if place % stride == 0 or place == len(steps) or is_large:
                size_bytes = blocks * self._block_bytes
                points.append({"size_bytes": size_bytes, "hits": hits, "miss_ratio": 1 - hits / self._reads})
        return points


def _add_gap(sizes: Counter[int], products: Counter[int], gap: int, size_bytes: int) -> None:
    sizes[gap.bit_length()] += size_bytes
    products[gap.bit_length()] += gap * size_bytes
