"""The names in one directory."""

import os
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from xxhash import xxh3_64_intdigest

Entry = tuple[int, bytes, int, int]  # cookie, name, inode number, type (the top bits of a mode, as d_type)

DOT_COOKIE, DOT_DOT_COOKIE = 1, 2
_FIRST_COOKIE = DOT_DOT_COOKIE + 1
_BYTES_PER_NAME = 80
# A server may answer to names that it does not list: .snapshot, .zfs, @GMT-..., PROGRA~1, "name.", and other
# spellings of a name that is not ASCII.
_PLAIN_NAME = re.compile(rb"(?=.{1,255}$)(\w|\.git)[\w.+,=-]*(?<!\.)")
_seed = int.from_bytes(os.urandom(8))  # secret, so that no one can choose names with equal cookies


def seed_cookies(seed: int) -> None:
    """Before any listing is made. With its predecessor's seed, a daemon understands readers' positions."""
    global _seed
    _seed = seed


def cookie_of(name: bytes) -> int:
    return (xxh3_64_intdigest(name, _seed) & ((1 << 62) - 1)) + _FIRST_COOKIE


def is_plain(name: bytes) -> bool:
    """Whether any filesystem that has this name would list it, in some case."""
    return _PLAIN_NAME.fullmatch(name) is not None


class Listing:
    """Names in the order of their hashes.

    A reader's position is the hash of the last name that it saw. That needs no state per reader, and holds
    while names come and go, and when the listing is dropped and read again.
    """

    __slots__ = ("_cookies", "_inodes", "_lowered", "_names", "_types", "cost_bytes", "expires")

    def __init__(self, entries: Iterable[tuple[bytes, int, int]], expires: float) -> None:
        ordered = sorted(entries, key=lambda entry: cookie_of(entry[0]))
        self._names = [entry[0] for entry in ordered]
        self._cookies = array("q", map(cookie_of, self._names))
        self._inodes = array("Q", (entry[1] for entry in ordered))
        self._types = bytearray(entry[2] for entry in ordered)
        self.cost_bytes = 500 + sum(map(len, self._names)) + _BYTES_PER_NAME * len(ordered)
        self.expires = expires
        self._lowered: set[bytes] | None = None  # the names that have capitals, without them

    def __len__(self) -> int:
        return len(self._names)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, name: bytes) -> bool:
        at = bisect_left(self._cookies, cookie_of(name))
        return name in self._names[at : at + 1]

    def inode_of(self, name: bytes) -> int | None:
        at, found = self._find(name)
        return self._inodes[at] if found else None

    def type_of(self, name: bytes) -> int:
        """0 if the name is not listed. It needs no lock, but may then be wrong."""
        at = bisect_left(self._cookies, cookie_of(name))
        return sum(self._types[at : at + 1]) if self._names[at : at + 1] == [name] else 0

    def names(self) -> list[bytes]:
        return self._names.copy()

    def rules_out(self, name: bytes) -> bool:
        """Whether a look-up would have failed, even on a server that ignores case."""
        if self._lowered is None:
            self._lowered = {lowered for each in self._names if (lowered := each.lower()) != each}
            self.cost_bytes += _BYTES_PER_NAME * len(self._lowered)
        lowered = name.lower()
        return is_plain(name) and lowered not in self._lowered and lowered not in self

    def add(self, name: bytes, inode: int, kind: int) -> int:
        """Returns how many names there are now."""
        names, at = self._names, bisect_left(self._cookies, cookie := cookie_of(name))
        if at < len(names) and names[at] == name:
            self._inodes[at], self._types[at] = inode, kind
            return len(names)
        if self._lowered is not None and name.lower() != name:
            self._lowered.add(name.lower())
        names.insert(at, name)
        self._cookies.insert(at, cookie)
        self._inodes.insert(at, inode)
        self._types.insert(at, kind)
        self.cost_bytes += len(name) + _BYTES_PER_NAME
        return len(names)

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
