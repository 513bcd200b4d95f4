"""Closing the descriptors of a filesystem that may hang, apart from those of the others."""

import threading
import time
from collections import deque
from collections.abc import Hashable

_PAUSE_SECONDS = 0.02  # in which whoever gave a descriptor up drops its own reference


class Closers:
    """One thread for each filesystem, for as long as it has something to close. Thread-safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[Hashable, deque[object]] = {}

    def add(self, filesystem: Hashable, descriptor: object) -> None:
        """It closes with its last reference."""
        with self._lock:
            if filesystem not in self._queues:
                threading.Thread(target=self._close, args=(filesystem,), name="closer", daemon=True).start()
                self._queues[filesystem] = deque()
            self._queues[filesystem].append(descriptor)

    def _close(self, filesystem: Hashable) -> None:
        while True:
            with self._lock:
                queue = self._queues[filesystem]
                if not (count := len(queue)):
                    del self._queues[filesystem]
                    return
            time.sleep(_PAUSE_SECONDS)
            for _ in range(count):
                queue.popleft()
