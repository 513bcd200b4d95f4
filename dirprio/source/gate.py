"""Which reads go to the source first."""

import threading
import time
from collections import deque

# A device serves its queue in order, so the way to favour one kind of read is to keep the queue
# short of the other kind. Normal reads always keep one place and so cannot starve.
NORMAL_READS = 16
NORMAL_READS_BESIDE_PRIORITY = 1
REMOTE_FACTOR = 4  # a link is mostly waiting, and carries many reads in the time of one
PRIORITY_LINGER_SECONDS = 0.25


class Gate:
    """Priority reads pass at once. Normal ones pass in order, and singly while priority reads are about."""

    def __init__(self, remote: bool = False) -> None:
        self._factor = REMOTE_FACTOR if remote else 1
        self._lock = threading.Lock()  # guards the four below
        self._priority_reads = 0
        self._priority_until = 0.0
        self._normal_reads = 0
        self._waiting: deque[threading.Event] = deque()

    def enter(self, priority: bool) -> None:
        with self._lock:
            if priority:
                self._priority_reads += 1
                return
            if not self._waiting and self._normal_reads < self._places():
                self._normal_reads += 1
                return
            admitted = threading.Event()
            self._waiting.append(admitted)
        admitted.wait()

    def leave(self, priority: bool) -> None:
        with self._lock:
            if priority:
                self._priority_reads -= 1
                self._priority_until = time.monotonic() + PRIORITY_LINGER_SECONDS
                return
            self._normal_reads -= 1
            while self._waiting and self._normal_reads < self._places():
                self._normal_reads += 1
                self._waiting.popleft().set()

    def _places(self) -> int:
        if self._priority_reads or time.monotonic() < self._priority_until:
            return self._factor * NORMAL_READS_BESIDE_PRIORITY
        return self._factor * NORMAL_READS
