"""LRU stack distances in bytes (Mattson's method), which give the hits of every cache size in one pass."""

from collections.abc import Hashable

_SHIFT = 5
_MASK = (1 << _SHIFT) - 1
_MIN_SLOTS = 1 << 10


class LruStack:
    """Each reference takes the next slot in a row; a tree of partial sums gives the bytes after any slot.

    The row is packed whenever it fills, so its length follows the distinct blocks and not the references.
    """

    def __init__(self) -> None:
        self._slots: dict[Hashable, int] = {}
        self._levels: list[list[int]] = [[]]  # sizes by slot, then sums of 32 slots, of 32 such sums, ...
        self._next = 0
        self._pack()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def use(self, key: Hashable, size_bytes: int) -> int | None:
        """The smallest LRU cache in which this reference hits; None for a block's first."""
        distance = self.remove(key)
        if self._next == len(self._levels[0]):
            self._pack()
        slot = self._slots[key] = self._next
        self._next += 1
        for level in self._levels:
            level[slot] += size_bytes
            slot >>= _SHIFT
        return distance

    def remove(self, key: Hashable) -> int | None:
        if (slot := self._slots.pop(key, None)) is None:
            return None
        distance = size_bytes = self._levels[0][slot]
        for level in self._levels:
            level[slot] -= size_bytes
            distance += sum(level[slot + 1 : (slot | _MASK) + 1])
            slot >>= _SHIFT
        return distance

    def _pack(self) -> None:
        sizes = [self._levels[0][slot] for slot in self._slots.values()]  # the dictionary is in slot order
        self._slots = {key: slot for slot, key in enumerate(self._slots)}
        self._next = len(sizes)
        level = sizes + [0] * max(len(sizes), _MIN_SLOTS)
        self._levels = [level]
        while len(level) > _MASK + 1:
            level = [sum(level[start : start + _MASK + 1]) for start in range(0, len(level), _MASK + 1)]
            self._levels.append(level)
