"""One inotify instance for the directories of all pins.

It uses watchdog's inotify layer directly, since watchdog's observers drop the overflow event and give up on a
whole tree when the watches run out.
"""

import os
import struct
from typing import Generic, TypeVar

from watchdog.observers import inotify_c
from watchdog.observers.inotify_c import InotifyConstants as In

_EVENTS = In.IN_CREATE | In.IN_DELETE | In.IN_MOVED_FROM | In.IN_MOVED_TO | In.IN_MODIFY | In.IN_EXCL_UNLINK
_EVENT = struct.Struct("iIII")
_Owner = TypeVar("_Owner")


class Watches(Generic[_Owner]):
    def __init__(self) -> None:
        self.fd: int = inotify_c.inotify_init()  # negative if no instance is left
        # A directory that has just been renamed has two records for a moment, which share one watch.
        self._owners: dict[int, list[_Owner]] = {}
        self._numbers: dict[_Owner, int] = {}

    def add(self, owner: _Owner, directory_fd: int) -> bool:
        """False if inotify is at a limit."""
        number = inotify_c.inotify_add_watch(self.fd, b"/proc/self/fd/%d" % directory_fd, _EVENTS)
        if number != self._numbers.get(owner):
            self.remove(owner)
            if number >= 0:
                self._numbers[owner] = number
                self._owners.setdefault(number, []).append(owner)
        return bool(number >= 0)

    def remove(self, owner: _Owner) -> None:
        if (number := self._numbers.pop(owner, None)) is not None:
            self._owners[number].remove(owner)
            if not self._owners[number]:
                del self._owners[number]
                inotify_c.inotify_rm_watch(self.fd, inotify_c.WatchDescriptor(number))

    def read(self) -> tuple[list[tuple[_Owner, str]], bool]:
        """The names that have changed, and whether events were lost. The name "" says that a watch ended."""
        events = os.read(self.fd, 1 << 20)
        changed: dict[tuple[int, bytes], None] = {}
        at = 0
        while at < len(events):
            number, _, _, length = _EVENT.unpack_from(events, at)
            at += _EVENT.size + length
            changed[number, events[at - length : at]] = None
        overflowed = (-1, b"") in changed
        return [
            (owner, os.fsdecode(name.rstrip(b"\0")))
            for number, name in changed
            for owner in self._owners.get(number, ())
        ], overflowed
