"""One pin: its settings, the directory that is at its path now, and when to look at things again."""

import math
import os
import stat
import threading
import time
from collections.abc import Container, Iterator

from dirprio import mounts
from dirprio.cache.rules import Rule
from dirprio.control import pins as results
from dirprio.priority.page_mapping import PAGE_BYTES
from dirprio.priority.pins.budget import UNLIMITED, Budget
from dirprio.priority.pins.files import Files
from dirprio.priority.pins.tree import Directory, Tree, key_of
from dirprio.priority.pins.watches import Watches
from dirprio.source.kinds import allocates_holes, kind_of_type

REMOTE_SCAN_SECONDS = 10.0
_RETRY_SECONDS = 10.0  # for files that could not be read


class _Pace:
    """Spaces the rounds of some work, with a pause in proportion to how long the last one took."""

    def __init__(self, factor: float, shortest_seconds: float, longest_seconds: float = math.inf) -> None:
        self._factor, self._shortest_seconds, self._longest_seconds = (
            factor,
            shortest_seconds,
            longest_seconds,
        )
        self._began_at: float | None = None
        self._due_at = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def begin(self) -> None:
        self._began_at = time.monotonic()

    def end(self) -> None:
        """Note that the round is over, if one was under way."""
        if self._began_at is not None:
            now = time.monotonic()
            pause_seconds = max((now - self._began_at) * self._factor, self._shortest_seconds)
            self._began_at, self._due_at = None, now + min(pause_seconds, self._longest_seconds)


class Pin:
    """It stays at its path: it holds whatever directory is there, and nothing while there is none."""

    def __init__(self, path: str, budget: Budget, watches: Watches[Directory], boundaries: set[str]) -> None:
        self.path = path
        self.files = Files(budget)
        self.loaded = threading.Event()  # set once all that fits has been locked
        self.mounts_beneath: list[str] = []
        self._watches = watches
        self._boundaries = boundaries
        self._rule = Rule(os.fsencode(path))
        self._tree: Tree | None = None
        self._mount: mounts.MountEntry | None = None
        self._hears_every_change = True
        self._filling: Iterator[None] | None = None
        self._unused_room_bytes = 0  # what the last fill left, of the room that it had a use for
        self._retry_at = 0.0
        self._fill_pace = _Pace(4, 0.1, 0.5)
        self._refill_pace = _Pace(20, 0.25)
        self._poll_pace = _Pace(10, 0.5)
        self._remote_pace = _Pace(20, REMOTE_SCAN_SECONDS)

    @property
    def _loading(self) -> bool:
        return not self.loaded.is_set()

    def configure(self, rule: Rule) -> None:
        self._rule = rule
        self.loaded.clear()
        self.files.max_bytes = (rule.max_bytes or UNLIMITED) // PAGE_BYTES * PAGE_BYTES
        self.files.give_back(self.files.locked_bytes - self.files.max_bytes)
        self.rescan()

    def note_mounts(self, table: list[mounts.MountEntry]) -> None:
        self._mount = mounts.holder(self.path, table)
        beneath = {each.mountpoint for each in table if mounts.relative_to(each.mountpoint, self.path)}
        shown = (mounts.holder(path, table) for path in beneath)  # a later mount above may hide one
        self.mounts_beneath = sorted(beneath & {entry.mountpoint for entry in shown if entry})
        filesystem_type = self._mount.filesystem_type if self._mount else ""
        self._hears_every_change = kind_of_type(filesystem_type).notifies
        self.files.locks_holes = not allocates_holes(filesystem_type)
        self.check_root()

    def note_change_at(self, path: str) -> None:
        if self._tree:
            self._tree.note_change_at(path)

    def rescan(self) -> None:
        if self._tree:
            self._tree.rescan(self._tree.directories())

    def check_root(self) -> None:
        """No watch of ours hears of the directory's return, or of a rename above it."""
        try:
            found = None if self._mount and self._mount.is_dirprio else os.lstat(self.path)
        except OSError:
            found = None
        key = key_of(found) if found and stat.S_ISDIR(found.st_mode) else None
        if self._tree and self._tree.top.key != key:
            self.close()
        if self._tree is None and key is not None:
            self._tree = Tree(self.path, key, self.files, self._watches, self._excludes, self._boundaries)
            self._remote_pace.begin()

    def step(self) -> bool:
        """Do a little work. False if there was none."""
        if (tree := self._tree) is None:
            self.loaded.set()
            return False
        worked = tree.step()
        if tree.is_scanning and self._loading:  # small files come first, so large ones wait for the scan
            return True
        worked |= self._fill(tree)
        if not tree.is_scanning:
            if self._filling is None:
                self.loaded.set()
            worked |= self._poll(tree)
        return worked

    def close(self) -> None:
        if self._tree:
            self._tree.close()
        self._tree = self._filling = None

    def status(self, pinned: Container[str]) -> results.Pin:
        """Safe on any thread, since it only reads counts and copies."""
        tree, files = self._tree, self.files.all()
        unreadable = list(self.files.failures.values())
        unreadable += [(each.path, why) for each, why in list(tree.unreadable.items()) if why] if tree else []
        left_out = (path for path in self.mounts_beneath if not self._excludes(path, True))
        return {
            "path": self.path,
            "state": self._state(),
            "max_bytes": self._rule.max_bytes,
            "exclude": list(self._rule.exclude),
            "files": len(files),
            "size_bytes": self.files.size_bytes,
            "locked_files": sum(each.locked_bytes == each.size_bytes for each in files),
            "locked_bytes": self.files.locked_bytes,
            "limited_by": self.files.limit_reached(),
            "unwatched_directories": len(tree.unwatched) if tree else 0,
            "remote": not self._hears_every_change,
            "unreadable": len(unreadable),
            "first_unreadable": ": ".join(min(unreadable)) if unreadable else None,
            "mounts_beneath": [path for path in left_out if path not in pinned],
        }

    def _state(self) -> results.State:
        if self._tree is None:
            return "covered" if self._mount and self._mount.is_dirprio else "missing"
        return "loading" if self._loading else "pinned"

    def _excludes(self, path: str, is_directory: bool) -> bool:
        return bool(self._rule.exclude) and self._rule.excludes(os.fsencode(path), is_directory)

    def _fill(self, tree: Tree) -> bool:
        """Advance the locking of large files, and of those that had no room."""
        if self._filling is not None:
            if next(self._filling, True):
                self._filling = None
                self._fill_pace.end()
                self._unused_room_bytes = self._usable_room_bytes()
            return True
        if not self._fill_pace.is_due() and not self._loading:
            return False
        room_bytes = self._usable_room_bytes()
        self._unused_room_bytes = min(self._unused_room_bytes, room_bytes)
        is_worth_trying = room_bytes > self._unused_room_bytes or time.monotonic() >= self._retry_at
        if room_bytes and is_worth_trying and (self._refill_pace.is_due() or self._loading):
            self._refill_pace.begin()
            tree.note_short_files()
            self._refill_pace.end()
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        if tree.unfinished:
            self._fill_pace.begin()
            self._filling = tree.fill()
        return self._filling is not None

    def _usable_room_bytes(self) -> int:
        return max(0, min(self.files.room_bytes(), self.files.size_bytes - self.files.locked_bytes))

    def _poll(self, tree: Tree) -> bool:
        """Scan the directories whose changes no event would report."""
        self._remote_pace.end()
        self._poll_pace.end()
        if self._remote_pace.is_due() and not self._hears_every_change:
            self._remote_pace.begin()
            self.rescan()
        elif self._poll_pace.is_due() and (tree.unwatched or tree.unreadable):
            self._poll_pace.begin()
            tree.rescan([*tree.unwatched, *tree.unreadable])
        return tree.is_scanning
