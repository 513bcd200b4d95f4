"""Prefetched data that nobody has asked for yet.

It waits here, outside the pools, and enters one only when it is read. So it displaces nothing.
"""

import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

CAPACITY_BYTES = 8 << 20
_GIVE_WAY_SECONDS = 2.0  # after this long, a file makes room for another
_ABANDONED_SECONDS = 10.0


@dataclass(eq=False, slots=True)
class Slot:
    """Room for the start of one file."""

    size_bytes: int
    reserved_at: float
    unread_bytes: int = 0
    asked_bytes: int = 0  # of those, what was not fetched ahead: a program was waiting for it
    data: bytes = b""  # stays empty if the read fails
    filled: threading.Event = field(default_factory=threading.Event)


class Staging:
    """Thread-safe. A key must change whenever the file's contents do."""

    def __init__(
        self, capacity_bytes: int = CAPACITY_BYTES, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._capacity_bytes = capacity_bytes
        self._clock = clock
        self._lock = threading.Lock()  # guards everything below
        self._slots: dict[Hashable, Slot] = {}  # the oldest first
        self._buffer_bytes = self._files = self._staged_bytes = self._used_bytes = self._wasted_bytes = 0

    def reserve(self, key: Hashable, size_bytes: int) -> Slot | None:
        """None if there is no room, or the file is here already. The caller must `fill` the slot."""
        with self._lock:
            self._drop_unread(_GIVE_WAY_SECONDS, self._capacity_bytes - size_bytes)
            if key in self._slots or self._buffer_bytes + size_bytes > self._capacity_bytes:
                return None
            slot = self._slots[key] = Slot(size_bytes, self._clock())
            self._buffer_bytes += size_bytes
            return slot

    def fill(self, key: Hashable, slot: Slot, data: bytes, asked_bytes: int = 0) -> None:
        """Anything but the whole range gives the slot up."""
        with self._lock:
            if len(data) == slot.size_bytes:
                slot.data, slot.unread_bytes, slot.asked_bytes = data, len(data), asked_bytes
                self._files += 1
                self._staged_bytes += len(data) - asked_bytes
            else:
                self._drop(key)
            slot.filled.set()

    def take(self, key: Hashable, offset: int, length: int) -> bytes:
        """As much of the start of a range as is here, or is on its way."""
        slot = self._slots.get(key)
        if slot is None or offset >= slot.size_bytes:
            return b""
        slot.filled.wait()
        data = slot.data[offset : offset + length]
        with self._lock:
            if self._slots.get(key) is slot:
                taken_bytes = min(len(data), slot.unread_bytes)
                asked_bytes = min(taken_bytes, slot.asked_bytes)
                self._used_bytes += taken_bytes - asked_bytes
                slot.unread_bytes -= taken_bytes
                slot.asked_bytes -= asked_bytes
                if not slot.unread_bytes:
                    self._drop(key)
        return data

    def status(self) -> dict[str, int]:
        with self._lock:
            self._drop_unread(_ABANDONED_SECONDS, 0)
            return {
                "buffer_bytes": self._buffer_bytes,
                "files": self._files,
                "staged_bytes": self._staged_bytes,
                "used_bytes": self._used_bytes,
                "wasted_bytes": self._wasted_bytes,
            }

    def _drop_unread(self, age_seconds: float, down_to_bytes: int) -> None:
        if self._buffer_bytes <= down_to_bytes:
            return
        reserved_before = self._clock() - age_seconds
        for key, slot in list(self._slots.items()):
            if self._buffer_bytes <= down_to_bytes or slot.reserved_at > reserved_before:
                return
            if slot.filled.is_set():
                self._drop(key)

    def _drop(self, key: Hashable) -> None:
        slot = self._slots.pop(key)
        self._buffer_bytes -= slot.size_bytes
        self._wasted_bytes += slot.unread_bytes - slot.asked_bytes
