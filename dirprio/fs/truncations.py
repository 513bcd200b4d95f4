"""Keeping a read from overtaking a truncation through the mount.

The kernel keeps a file's old size until the program that truncates it has woken, and meanwhile fills up a
short read with zeros. We are not told when it has. So such a read waits for the truncation and a moment more,
unless it is that program's own, or a write has shown that the truncation is over.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from dirprio.fs.inodes.nodes import FOREVER, Node

WAKING_SECONDS = 0.02  # for a caller to wake, and take in a reply
_LONGEST_WAIT_SECONDS = 5.0


class _Truncation(NamedTuple):
    pid: int
    over_at: float


class Truncations:
    """The kernel sends no second truncation of a file, and no write, before it has taken in the first."""

    def __init__(self) -> None:
        self.recent: dict[int, _Truncation] = {}  # by node id; others only look whether it is empty
        self._changed = threading.Condition()

    @contextmanager
    def truncating(self, node: Node, pid: int) -> Iterator[None]:
        with self._changed:
            self.recent[node.id] = _Truncation(pid, FOREVER)
        try:
            yield
        finally:
            with self._changed:
                self.recent[node.id] = _Truncation(pid, time.monotonic() + WAKING_SECONDS)
                self._drop_those_over()
                self._changed.notify_all()

    def note_write(self, node: Node) -> None:
        with self._changed:
            self._drop_those_over()
            if (last := self.recent.get(node.id)) is not None and last.over_at != FOREVER:
                del self.recent[node.id]

    def holds_up(self, node: Node, pid: int) -> bool:
        """Whether a short read must wait."""
        with self._changed:
            self._drop_those_over()
            return node.id in self.recent and self.recent[node.id].pid != pid

    def wait(self, node: Node, pid: int) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        with self._changed:
            while self.holds_up(node, pid) and (now := time.monotonic()) < deadline:
                self._changed.wait(min(self.recent[node.id].over_at, deadline) - now)

    def _drop_those_over(self) -> None:
        now = time.monotonic()
        self.recent = {key: each for key, each in self.recent.items() if each.over_at > now}
