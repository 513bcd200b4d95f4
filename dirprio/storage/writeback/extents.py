"""Disjoint byte ranges of one file, in which a later range replaces what it overlaps."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Generic, TypeVar

# The bytes themselves, or the place where a journal holds them.
Value = TypeVar("Value", bytes, range)

JOIN_BELOW_BYTES = 4096  # joining copies, but an extent's bookkeeping would outweigh tiny writes


class Extents(Generic[Value]):
    __slots__ = ("_starts", "_values", "size_bytes")

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._values: list[Value] = []
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[tuple[int, Value]]:
        return zip(self._starts, self._values, strict=True)

    @property
    def end(self) -> int:
        return self._starts[-1] + len(self._values[-1]) if self._starts else 0

    def put(self, offset: int, value: Value) -> None:
        if not value:
            return
        if offset < self.end:
            self.remove(offset, offset + len(value))
        self.size_bytes += len(value)
        at = bisect_left(self._starts, offset)
        if at and isinstance(value, bytes):
            before = self._values[at - 1]
            if self._starts[at - 1] + len(before) == offset and len(before) + len(value) < JOIN_BELOW_BYTES:
                self._values[at - 1] = before + value
                return
        self._starts.insert(at, offset)
        self._values.insert(at, value)

    def update(self, newer: "Extents[Value]") -> None:
        for offset, value in newer:
            self.put(offset, value)

    def remove(self, start: int, end: int) -> None:
        first, stop = self._overlapping(start, end)
        if first == stop:
            return
        starts: list[int] = []
        values: list[Value] = []
        if self._starts[first] < start:
            starts.append(self._starts[first])
            values.append(self._values[first][: start - self._starts[first]])
        if tail := self._values[stop - 1][end - self._starts[stop - 1] :]:
            starts.append(end)
            values.append(tail)
        self.size_bytes += sum(map(len, values)) - sum(map(len, self._values[first:stop]))
        self._starts[first:stop], self._values[first:stop] = starts, values

    def within(self, start: int, end: int) -> list[tuple[int, Value]]:
        """The parts that lie in a range, cut to it."""
        first, stop = self._overlapping(start, end)
        return [
            (max(offset, start), value[max(0, start - offset) : end - offset])
            for offset, value in zip(self._starts[first:stop], self._values[first:stop], strict=True)
        ]

    def covers(self, size_bytes: int) -> bool:
        """Whether they replace all of a file of this size, and leave no gap."""
        return self.size_bytes == self.end >= size_bytes

    def next_range(self, offset: int) -> range | None:
        """The first extent that ends after an offset."""
        first, stop = self._overlapping(offset, self.end)
        if first == stop:
            return None
        return range(self._starts[first], self._starts[first] + len(self._values[first]))

    def stretches(self, limit_bytes: int) -> Iterator[tuple[int, list[Value]]]:
        """Adjoining extents in groups, each of which ends once it has reached the limit."""
        start = end = 0
        group: list[Value] = []
        for offset, value in self:
            if group and (offset != end or end - start >= limit_bytes):
                yield start, group
                group = []
            if not group:
                start = offset
            group.append(value)
            end = offset + len(value)
        if group:
            yield start, group

    def _overlapping(self, start: int, end: int) -> tuple[int, int]:
        if start >= end:
            return 0, 0
        first = bisect_right(self._starts, start)
        if first and self._starts[first - 1] + len(self._values[first - 1]) > start:
            first -= 1
        return first, bisect_left(self._starts, end, first)
