"""The orders in which programs go through a tree, applied to the listings that we have. No I/O."""

import re
import stat
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dirprio.fs.inodes.listing import Listing, cookie_of
from dirprio.fs.inodes.nodes import Directory

FILE, DIRECTORY = stat.S_IFREG >> 12, stat.S_IFDIR >> 12
_MAX_SORTED_NAMES = 50_000  # they keep their listings alive
_NUMBERS = re.compile(rb"(\d+)")

Key = Callable[[Listing, bytes], Any]


def as_listed(listing: Listing, name: bytes) -> int:
    """grep -r, find, tar."""
    return cookie_of(name)


def by_name(listing: Listing, name: bytes) -> bytes:
    """git, rsync, a glob."""
    return name


def by_number(listing: Listing, name: bytes) -> tuple[list[Any], bytes]:
    """A loop that counts, with 9 before 10; and, roughly, a glob in a locale that ignores case."""
    parts: list[Any] = _NUMBERS.split(name.lower())
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def by_inode(listing: Listing, name: bytes) -> tuple[int, int]:
    """cp -r, and du in a large directory."""
    return listing.inode_of(name) or 0, cookie_of(name)


class Order(NamedTuple):
    key: Key
    files_first: bool  # as with os.walk; otherwise a subdirectory is entered where it stands


ORDERS = [Order(key, first) for key in (as_listed, by_name, by_number, by_inode) for first in (False, True)]


class Position(NamedTuple):
    directory: Directory
    name: bytes | None  # None: before the first


class Orders:
    """Keeps the sorted names of the latest listings. Not thread-safe."""

    def __init__(self) -> None:
        self._sorted: OrderedDict[tuple[Listing, Key], list[bytes]] = OrderedDict()
        self._names = 0

    def within(self, position: Position, order: Order) -> Iterator[tuple[Directory, bytes, int]]:
        """The entries of one directory that come after a position, each with its type."""
        directory, name = position
        if (listing := directory.listing) is None:
            return
        names = self._sort(listing, order.key)
        start = 0
        if name is not None:
            start = bisect_right(names, order.key(listing, name), key=lambda each: order.key(listing, each))

        def entries(start: int) -> Iterator[tuple[Directory, bytes, int]]:
            return ((directory, names[at], listing.type_of(names[at])) for at in range(start, len(names)))

        if not order.files_first:
            yield from entries(start)
            return
        if name is None or listing.type_of(name) != DIRECTORY:
            yield from (entry for entry in entries(start) if entry[2] != DIRECTORY)
            start = 0
        yield from (entry for entry in entries(start) if entry[2] == DIRECTORY)

    def after(
        self, position: Position, order: Order, top: Directory | None
    ) -> Iterator[tuple[Directory, bytes, int]]:
        """The same, depth first, through the tree below `top` as far as it has been listed."""
        while True:
            unfinished = [self.within(position, order)]
            while unfinished:
                if (entry := next(unfinished[-1], None)) is None:
                    unfinished.pop()
                    continue
                yield entry
                if entry[2] == DIRECTORY and isinstance(child := entry[0].children.get(entry[1]), Directory):
                    unfinished.append(self.within(Position(child, None), order))
            finished = position.directory
            if finished is top or (parent := finished.parent) is None:
                return
            position = Position(parent, finished.name)

    def _sort(self, listing: Listing, key: Key) -> list[bytes]:
        """Names that come or go later are missed, which can only make a guess worse."""
        names = self._sorted.get((listing, key))
        if names is None:
            names = self._sorted[listing, key] = sorted(listing.names(), key=lambda name: key(listing, name))
            self._names += len(names) + 1
            while self._names > _MAX_SORTED_NAMES and len(self._sorted) > len(ORDERS):
                self._names -= len(self._sorted.popitem(last=False)[1]) + 1
        else:
            self._sorted.move_to_end((listing, key))
        return names
