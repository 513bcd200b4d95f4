"""The names in one directory."""

import os
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from xxhash import xxh3_64_intdigest

Entry = tuple[int, bytes, int, int]  # cookie, name, inode number, type (the top bits of a mode, as d_type)

DOT_COOKIE, DOT_DOT_COOKIE = 1, 2
_BYTES_PER_NAME = 80
_seed = int.from_bytes(os.urandom(8))  # secret, so that no one can choose names with equal cookies


def seed_cookies(seed: int) -> None:
    """Before any listing is made. With its predecessor's seed, a daemon understands readers' positions."""
    global _seed
    _seed = seed


def cookie_of(name: bytes) -> int:
    return (xxh3_64_intdigest(name, _seed) & ((1 << 62) - 1)) + DOT_DOT_COOKIE + 1


class Listing:
    """Names in the order of their hashes.

    A reader's position is the hash of the last name that it saw. That needs no state per reader, and holds
    while names come and go, and when the listing is dropped and read again.
    """

    __slots__ = ("_cookies", "_inodes", "_names", "_types", "cost_bytes", "expires")

    def __init__(self, entries: Iterable[tuple[bytes, int, int]], expires: float) -> None:
        ordered = sorted(entries, key=lambda entry: cookie_of(entry[0]))
        self._names = [entry[0] for entry in ordered]
        self._cookies = array("q", map(cookie_of, self._names))
        self._inodes = array("Q", (entry[1] for entry in ordered))
        self._types = bytearray(entry[2] for entry in ordered)
        self.cost_bytes = 500 + sum(map(len, self._names)) + _BYTES_PER_NAME * len(ordered)
        self.expires = expires

    def __contains__(self, name: bytes) -> bool:
        return self._find(name)[1]

    def inode_of(self, name: bytes) -> int | None:
        at, found = self._find(name)
        return self._inodes[at] if found else None

    def add(self, name: bytes, inode: int, kind: int) -> None:
        at, found = self._find(name)
        if found:
            self._inodes[at], self._types[at] = inode, kind
            return
        self._names.insert(at, name)
        self._cookies.insert(at, cookie_of(name))
        self._inodes.insert(at, inode)
        self._types.insert(at, kind)
        self.cost_bytes += len(name) + _BYTES_PER_NAME

    def remove(self, name: bytes) -> None:
        at, found = self._find(name)
        if found:
            del self._names[at], self._cookies[at], self._inodes[at], self._types[at]
            self.cost_bytes -= len(name) + _BYTES_PER_NAME

    def after(self, cookie: int, count: int) -> list[Entry]:
        start = bisect_right(self._cookies, cookie)
        part = slice(start, start + count)
        return list(
            zip(self._cookies[part], self._names[part], self._inodes[part], self._types[part], strict=True)
        )

    def _find(self, name: bytes) -> tuple[int, bool]:
        at = bisect_left(self._cookies, cookie_of(name))
        return at, at < len(self._names) and self._names[at] == name
