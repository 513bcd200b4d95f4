"""Spinning for the kernel's next request, since waking an idle core is half of a round trip's cost."""

import os
import select
import time
from collections.abc import Callable

_LINGER_SECONDS = 100e-6
_SEARCH_LINGER_SECONDS = 1e-3
_MOST_SKIPS = 255


class Poller:
    """For the thread that reads requests. It stops spinning while `is_busy`: another thread needs the GIL."""

    def __init__(self, fd: int, is_busy: Callable[[], object]) -> None:
        self.is_useful = len(os.sched_getaffinity(0)) > 1  # on one core the caller cannot run meanwhile
        self._is_busy = is_busy
        self._arrivals = select.poll()
        self._arrivals.register(fd, select.POLLIN)
        self._skips = self._penalty = 0

    def linger(self) -> None:
        """Before a read that would sleep. Each time it is in vain, it is left out for twice as many."""
        if self._skips:
            self._skips -= 1
        elif self._spin(_LINGER_SECONDS):
            self._penalty >>= 1
        else:
            self._skips = self._penalty = min(2 * self._penalty + 1, _MOST_SKIPS)

    def await_next_search(self) -> None:
        """A warm `grep -r` sends nothing but a search for holes in each large file, and waits for each."""
        self._spin(_SEARCH_LINGER_SECONDS, yielding=True)

    def _spin(self, seconds: float, yielding: bool = False) -> bool:
        """Whether a request is pending. With `yielding`, only a core that is spare is used up."""
        poll, clock = self._arrivals.poll, time.monotonic
        deadline = clock() + seconds
        while not poll(0):
            if clock() > deadline or self._is_busy():
                return False
            if yielding:
                os.sched_yield()
        return True
