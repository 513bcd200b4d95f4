"""The limits that all of one user's pins share: memory, the memlock limit and the number of mappings."""

import contextlib
import math
import time
from pathlib import Path

from dirprio.control.pins import Limit
from dirprio.priority.memory import headrooms
from dirprio.priority.page_mapping import PAGE_BYTES, mapping_allowance, memlock_allowance

UNLIMITED = 1 << 62
_MARGIN_BYTES = 4 << 20  # between where locking stops and where giving way begins
_HOLD_OFF_SECONDS = 2.0  # after giving way, for whoever needed the memory to take it
_FASTEST_GROWTH_BYTES_PER_SECOND = 4 << 30  # of a neighbour; it sets how often to look
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 1.0
_OOM_SCORE_ADJUSTMENT = Path("/proc/self/oom_score_adj")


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
        self._volunteers = False
        self._usual_oom_adjustment = _OOM_SCORE_ADJUSTMENT.read_text()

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
        reserve_bytes = tightest.available_bytes - tightest.spare_bytes
        if tightest.spare_bytes >= 0:
            may_grow = now >= self._short_at + _HOLD_OFF_SECONDS
            change_bytes = max(0, tightest.spare_bytes - _MARGIN_BYTES) if may_grow else 0
        else:
            self._short_at = now
            # A neighbour that eats into the reserve is probably still growing, so it is given a second one.
            # If it has taken half before we looked, it is too fast for that.
            is_urgent = tightest.available_bytes < reserve_bytes / 2
            change_bytes = -self.locked_bytes if is_urgent else tightest.spare_bytes - reserve_bytes
        self._memory_ceiling_bytes = max(0, self.locked_bytes + change_bytes)
        self._volunteer_for_oom_killer(self.locked_bytes > reserve_bytes)
        allowed_bytes = UNLIMITED if self.memlock_bytes is None else self.memlock_bytes
        self._ceiling_bytes = min(self._memory_ceiling_bytes, allowed_bytes) // PAGE_BYTES * PAGE_BYTES
        return max(0, self.locked_bytes - self._ceiling_bytes)

    def _volunteer_for_oom_killer(self, volunteers: bool) -> None:
        """If memory runs out before we can give way, the pins should go rather than someone's program."""
        if volunteers != self._volunteers:
            self._volunteers = volunteers
            with contextlib.suppress(OSError):
                _OOM_SCORE_ADJUSTMENT.write_text("1000" if volunteers else self._usual_oom_adjustment)
