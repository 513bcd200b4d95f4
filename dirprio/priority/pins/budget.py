"""The limits that all of one user's pins share: memory, the memlock limit and the number of mappings."""

import math
import time

from dirprio.control.pins import Limit
from dirprio.priority.memory import headrooms
from dirprio.priority.page_mapping import PAGE_BYTES, mapping_allowance, memlock_allowance

UNLIMITED = 1 << 62
_MARGIN_BYTES = 4 << 20  # between where locking stops and where giving way begins
_HOLD_OFF_SECONDS = 2.0  # after giving way, for whoever needed the memory to take it
_FASTEST_GROWTH_BYTES_PER_SECOND = 4 << 30  # of a neighbour; it sets how often to look
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 1.0


class Budget:
    def __init__(self) -> None:
        self.memlock_bytes = memlock_allowance()
        self.most_files = mapping_allowance()
        self.locked_bytes = 0
        self.mappings = 0
        self.next_check = 0.0
        self._memory_ceiling_bytes = 0  # what `locked_bytes` may reach with the memory last seen
        self._ceiling_bytes = 0  # the lesser of that and the memlock limit
        self._short_at = -math.inf

    def room_bytes(self, needs_mapping: bool) -> int:
        if needs_mapping and self.mappings >= self.most_files:
            return 0
        return self._ceiling_bytes - self.locked_bytes

    def rooms(self) -> dict[Limit, int]:
        """The bytes that each limit leaves for further files."""
        return {
            "mappings": UNLIMITED if self.mappings < self.most_files else 0,
            "memlock": (UNLIMITED if self.memlock_bytes is None else self.memlock_bytes) - self.locked_bytes,
            "memory": self._memory_ceiling_bytes - self.locked_bytes,
        }

    def check_memory(self) -> int:
        """Look at the host and the cgroups, and return the bytes that must be given back now."""
        tightest = min(headrooms(), key=lambda each: each.spare_bytes)
        now = time.monotonic()
        pause_seconds = tightest.available_bytes / _FASTEST_GROWTH_BYTES_PER_SECOND
        self.next_check = now + min(max(pause_seconds, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        if tightest.spare_bytes < 0:
            self._short_at = now
        growth_bytes = 0 if now < self._short_at + _HOLD_OFF_SECONDS else tightest.spare_bytes - _MARGIN_BYTES
        # The neighbour is probably still growing, so a second reserve is given back beyond the shortfall.
        excess_bytes = tightest.available_bytes - 2 * tightest.spare_bytes if tightest.spare_bytes < 0 else 0
        self._memory_ceiling_bytes = max(0, self.locked_bytes + max(growth_bytes, 0) - excess_bytes)
        allowed_bytes = UNLIMITED if self.memlock_bytes is None else self.memlock_bytes
        self._ceiling_bytes = min(self._memory_ceiling_bytes, allowed_bytes) // PAGE_BYTES * PAGE_BYTES
        return max(0, self.locked_bytes - self._ceiling_bytes)
