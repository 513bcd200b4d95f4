"""Spinning for the kernel's next request, since waking an idle core is half of a round trip's cost."""

import os
import select
import time
from collections.abc import Callable

_LINGER_SECONDS = 100e-6
_NEXT_FILE_SECONDS = 1e-3
_DISPLACED_SECONDS = 500e-6  # a yield that takes so long has given the core to someone else
_CROWDED_SECONDS = 0.05
_MOST_SKIPS = 255


class Poller:
    """For the thread that reads requests. It stops spinning while `is_busy`: another thread needs the GIL."""

    def __init__(self, fd: int, is_busy: Callable[[], object]) -> None:
        self.is_useful = len(os.sched_getaffinity(0)) > 1  # on one core the caller cannot run meanwhile
        self._is_busy = is_busy
        self._arrivals = select.poll()
        self._arrivals.register(fd, select.POLLIN)
        self._skips = self._penalty = 0
        self._crowded_until = 0.0

    def linger(self) -> None:
        """Before a read that would sleep. Each time it is in vain, it is left out for twice as many."""
        if self._skips:
            self._skips -= 1
        elif self._spin(_LINGER_SECONDS):
            self._penalty >>= 1
        else:
            self._skips = self._penalty = min(2 * self._penalty + 1, _MOST_SKIPS)

    def await_next_file(self) -> None:
        """After a request that comes once for each cached file, from a program that works in between.

        A warm `grep -r` sends only a search for holes, and a compiler only opens and closes. This spins for
        longer than `linger`, but gives way to any other thread, and stops for a while once one has come.
        """
        poll, clock = self._arrivals.poll, time.monotonic
        now = began = clock()
        while now > self._crowded_until and now < began + _NEXT_FILE_SECONDS:
            if poll(0) or self._is_busy():
                return
            os.sched_yield()
            last, now = now, clock()
            if now - last > _DISPLACED_SECONDS:
                self._crowded_until = now + _CROWDED_SECONDS

    def _spin(self, seconds: float) -> bool:
        """Whether a request is pending."""
        poll, clock = self._arrivals.poll, time.monotonic
        deadline = clock() + seconds
        while not poll(0):
            if clock() > deadline or self._is_busy():
                return False
        return True
