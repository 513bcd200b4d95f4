"""Replacement orders: which of a group of blocks goes next. They know nothing of sizes or rules."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class Fifo(Generic[Item]):
    """The item that came first goes first. The other orders refine this one."""

    extra_item_bytes = 0  # of memory for each item, beyond its place in `queue`

    def __init__(self) -> None:
        self.queue: OrderedDict[Item, int] = OrderedDict()  # every item, oldest first, and its unspent hits

    def add(self, item: Item) -> None:
        self.queue[item] = 0

    def touch(self, item: Item) -> None:
        """Note a hit."""

    def remove(self, item: Item) -> None:
        del self.queue[item]

    def victim(self) -> Item:
        """The next item to go. It stays in the order until it is removed."""
        for item in self.queue:
            return item
        raise LookupError("the order is empty")


class Lru(Fifo[Item]):
    """The item that was used longest ago goes first."""

    def touch(self, item: Item) -> None:
        self.queue.move_to_end(item)


class Clock(Fifo[Item]):
    """First in, not used, first out: a hit buys one more pass through the queue."""

    def touch(self, item: Item) -> None:
        self.queue[item] = 1

    def victim(self) -> Item:
        queue = self.queue
        while queue[item := next(iter(queue))]:
            queue[item] = 0
            queue.move_to_end(item)
        return item


class S3Fifo(Fifo[Item]):
    """S3-FIFO, from Yang et al., "FIFO Queues Are All You Need for Cache Eviction" (SOSP 2023).

    A new item waits in a small queue, a tenth of the whole. With two hits there it moves to the main queue,
    which is a clock with counts of up to three. Otherwise it goes and leaves a ghost, and an item that comes
    back while its ghost lasts enters the main queue at once.

    An order has no capacity of its own, so the shares are of the number of items that it holds.
    `ghost_key` names an item in a way that outlasts it.
    """

    extra_item_bytes = 250

    def __init__(self, ghost_key: Callable[[Item], Hashable] = lambda item: item) -> None:
        super().__init__()
        self._ghost_key = ghost_key
        self._small: OrderedDict[Item, None] = OrderedDict()
        self._main: OrderedDict[Item, None] = OrderedDict()
        self._ghosts: OrderedDict[Hashable, None] = OrderedDict()
        self._is_filling = True  # nothing has had to go yet, so the size of a tenth is unknown

    def add(self, item: Item) -> None:
        self.queue[item] = 0
        ghosts, key = self._ghosts, self._ghost_key(item)
        if key in ghosts or self._is_filling:
            ghosts.pop(key, None)
            self._main[item] = None
        else:
            self._small[item] = None
        while len(ghosts) > len(self.queue) * 9 // 10:
            ghosts.popitem(last=False)

    def touch(self, item: Item) -> None:
        if (hits := self.queue[item]) < 3:
            self.queue[item] = hits + 1

    def remove(self, item: Item) -> None:
        del self.queue[item]
        del (self._small if item in self._small else self._main)[item]
        while len(self._ghosts) > len(self.queue) + 1:  # the order is shrinking, and its ghosts must follow
            self._ghosts.popitem(last=False)
        if not self.queue:
            self._is_filling = True

    def victim(self) -> Item:
        hits, small, main = self.queue, self._small, self._main
        small_share = len(hits) // 10
        if self._is_filling:
            self._is_filling = False
            small.update(main.popitem(last=False) for _ in range(small_share))
        if len(small) >= small_share:
            while small:
                item = next(iter(small))
                if hits[item] < 2:
                    self._ghosts[self._ghost_key(item)] = None
                    return item
                del small[item]
                main[item], hits[item] = None, 0
        while hits[item := next(iter(main))]:
            hits[item] -= 1
            main.move_to_end(item)
        return item


POLICIES: dict[str, type[Fifo[Any]]] = {"lru": Lru, "clock": Clock, "fifo": Fifo, "s3fifo": S3Fifo}
