"""The order in which cached metadata is given up."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class MetadataPools(Generic[Item]):
    """A normal and a protected LRU pool, each with a limit of its own, so that no scan reaches the second."""

    def __init__(self, normal_limit_bytes: int, protected_limit_bytes: int) -> None:
        # All three are indexed by whether the pool is the protected one.
        self.limit_bytes = [normal_limit_bytes, protected_limit_bytes]
        self.used_bytes = [0, 0]
        self.has_changed = True  # its owner clears this
        self._costs: list[OrderedDict[Item, int]] = [OrderedDict(), OrderedDict()]

    def __contains__(self, item: Item) -> bool:
        return item in self._costs[False] or item in self._costs[True]

    def add(self, item: Item, cost_bytes: int, protected: bool) -> None:
        """Admit or renew an item. A huge one counts as half its pool, or it could never be used twice."""
        cost_bytes, costs = min(cost_bytes, self.limit_bytes[protected] // 2), self._costs[protected]
        if (old_bytes := costs.pop(item, None)) is None:
            self.remove(item)
        costs[item] = cost_bytes
        self.used_bytes[protected] += cost_bytes - (old_bytes or 0)
        self.has_changed = True

    def remove(self, item: Item) -> None:
        normal, protected = self._costs
        if item in normal:
            self.used_bytes[False] -= normal.pop(item)
        elif item in protected:
            self.used_bytes[True] -= protected.pop(item)
            self.has_changed = True

    def pop_excess(self) -> Item | None:
        """Take out the oldest item of a pool that is over its limit."""
        for protected in (False, True):
            if self.used_bytes[protected] > self.limit_bytes[protected]:
                item, cost_bytes = self._costs[protected].popitem(last=False)
                self.used_bytes[protected] -= cost_bytes
                return item
        return None
