"""Who does what: what programs read and waited for, misses by process, and the events of a trace."""

import itertools
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from dirprio.cache.sampler import Sampler
from dirprio.errors import DirprioError
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.process_names import full_name, short_name
from dirprio.source.source import Cost

_MAX_PROCESSES = 512
_MAX_BUFFERED_EVENTS = 100_000
_ABANDONED_SECONDS = 30.0


class Activity:
    def __init__(self) -> None:
        self.recording = False
        self._on_recorded_read: Callable[[Node, int, int], None] | None = None
        self.sampler: Sampler[Node] | None = None  # with automatic rules
        self._served_bytes = 0  # a hit takes no lock for this: CPython does not switch threads within `+=`
        self._lock = threading.Lock()  # guards everything below
        self._processes: dict[int, dict[str, Any]] = {}  # the latest to miss comes last
        self._fetched_bytes = self._waited_ns = 0
        self._events: deque[list[Any]] = deque()
        self._dropped = 0
        self._started_ns = 0
        self._collected_at = 0.0

    def note_read(self, node: Node, pid: int, offset: int, length: int, cost: Cost | None = None) -> None:
        """A program has been given these bytes. With no `cost`, all were in memory."""
        self._served_bytes += length
        missed = cost is not None and cost.misses > 0
        if cost is not None and missed:
            self._count_misses(pid, cost)
        sampler = self.sampler
        if sampler is not None and (sampler.wants_hits if cost is None else cost.bypass is None):
            sampler.note(node, node.inode, offset, length, missed, False)
        if self.recording and length:
            self.record("read", node, pid, offset, length, cost)
            if self._on_recorded_read is not None:
                self._on_recorded_read(node, pid, offset + length)

    def note_write(self, node: Node, pid: int, offset: int, length: int, cost: Cost | None) -> None:
        if self.sampler is not None:
            self.sampler.note(node, node.inode, offset, length, False, True)
        if self.recording:
            self.record("write", node, pid, offset, length, cost)

    def read_totals(self) -> dict[str, float]:
        """What programs were given, what was fetched from the source for them, and how long that took."""
        with self._lock:
            return {
                "served_bytes": self._served_bytes,
                "fetched_bytes": self._fetched_bytes,
                "waited_seconds": self._waited_ns / 1e9,
            }

    def forget_processes(self) -> None:
        with self._lock:
            self._processes.clear()

    def _count_misses(self, pid: int, cost: Cost) -> None:
        name = None if pid in self._processes else short_name(pid)
        with self._lock:
            entry = self._processes.pop(pid, None) or {
                "pid": pid,
                "name": name or "",
                "misses": 0,
                "miss_bytes": 0,
            }
            self._fetched_bytes += cost.source_bytes
            self._waited_ns += cost.source_ns
            entry["misses"] += cost.misses
            entry["miss_bytes"] += cost.source_bytes
            self._processes[pid] = entry
            if len(self._processes) > _MAX_PROCESSES:
                del self._processes[next(iter(self._processes))]

    def processes(self, count: int) -> list[dict[str, Any]]:
        """Those that missed last, the busiest first."""
        with self._lock:
            latest = [dict(entry) for entry in itertools.islice(reversed(self._processes.values()), count)]
        return sorted(latest, key=lambda entry: -entry["misses"])

    def record(
        self, operation: str, node: Node, pid: int, offset: int = 0, length: int = 0, cost: Cost | None = None
    ) -> None:
        if not self.recording:
            return
        cost = cost or Cost()
        path = os.fsdecode(node.path() or b"")
        file_id = node.inode ^ node.generation << 31
        size_bytes = max(node.size_bytes, offset + length)  # a delayed write has not reached the source
        name = short_name(pid)
        with self._lock:
            if time.monotonic() - self._collected_at > _ABANDONED_SECONDS:
                self.recording = False
            if not self.recording or len(self._events) >= _MAX_BUFFERED_EVENTS:
                self._dropped += 1
                return
            now_ns = time.monotonic_ns() - self._started_ns
            self._events.append(
                [now_ns, operation, path, file_id, offset, length, size_bytes, pid, name,
                 cost.source_ns, cost.source_bytes]
            )  # fmt: skip

    def start_recording(self, on_read: Callable[[Node, int, int], None] | None = None) -> None:
        """`on_read` hears of each recorded read: the file, the PID, and the offset at which it ends."""
        with self._lock:
            if self.recording and time.monotonic() - self._collected_at < _ABANDONED_SECONDS:
                raise DirprioError("this mount is being recorded already; stop that recording first")
            self._on_recorded_read = on_read
            self._events.clear()
            self._dropped = 0
            self._started_ns, self._collected_at = time.monotonic_ns(), time.monotonic()
            self.recording = True

    def collect(self, count: int, path_budget: int) -> dict[str, Any]:
        """Take the oldest events: at most `count`, with paths of about `path_budget` characters in all."""
        events: list[list[Any]] = []
        with self._lock:
            self._collected_at = time.monotonic()
            while self._events and len(events) < count and path_budget > 0:
                events.append(self._events.popleft())
                path_budget -= len(events[-1][2])
            result = {"events": events, "dropped": self._dropped, "more": bool(self._events)}
        full_names = {key: full_name(*key) for key in {(event[7], event[8]) for event in events}}
        for event in events:
            event[8] = full_names[event[7], event[8]]
        return result
