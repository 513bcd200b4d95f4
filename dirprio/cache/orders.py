"""Replacement orders: which of a group of blocks goes next. They know nothing of sizes or rules."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class Fifo(Generic[Item]):
    """The item that came first goes first. The other orders refine this one."""

    def __init__(self) -> None:
        self.queue: OrderedDict[Item, bool] = OrderedDict()  # oldest first; the value is a reference bit

    def add(self, item: Item) -> None:
        self.queue[item] = False

    def touch(self, item: Item) -> None:
        """Note a hit."""

    def remove(self, item: Item) -> None:
        del self.queue[item]

    def victim(self) -> Item:
        """The next item to go. It stays in the order until it is removed."""
        return next(iter(self.queue))


class Lru(Fifo[Item]):
    """The item that was used longest ago goes first."""

    def touch(self, item: Item) -> None:
        self.queue.move_to_end(item)


class Clock(Fifo[Item]):
    """First in, not used, first out: a hit buys one more turn."""

    def touch(self, item: Item) -> None:
        self.queue[item] = True

    def victim(self) -> Item:
        queue = self.queue
        while queue[item := next(iter(queue))]:
            queue[item] = False
            queue.move_to_end(item)
        return item


POLICIES: dict[str, type[Fifo[Any]]] = {"lru": Lru, "clock": Clock, "fifo": Fifo}
