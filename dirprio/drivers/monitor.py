"""The thread that notices when a request takes long."""

import logging
import threading
import time
from collections.abc import Callable, Sized

log = logging.getLogger(__name__)

TICK_SECONDS = 0.003
_IDLE_TICKS = 10
_OVERDUE_CHECK_SECONDS = 0.05


class Monitor:
    """It ticks while requests are done inline, looks over the jobs while there are any, and else sleeps."""

    def __init__(
        self, jobs: Sized, on_no_progress: Callable[[], None], attend_to_jobs: Callable[[], None]
    ) -> None:
        """`on_no_progress` is called when no inline request has begun for a whole tick."""
        self.has_seen_inline = False  # since the last tick; while it has, `note_inline` need not be called
        self._jobs = jobs
        self._on_no_progress = on_no_progress
        self._attend_to_jobs = attend_to_jobs
        self._is_ticking = self._is_awake = False
        self._needed = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="request-monitor", daemon=True).start()

    def note_inline(self) -> None:
        self.has_seen_inline = True
        if not self._is_ticking:
            self._needed.set()

    def note_job(self) -> None:
        if not self._is_awake:
            self._needed.set()

    def _run(self) -> None:
        idle_ticks, checked_at = _IDLE_TICKS, 0.0
        while True:
            if idle_ticks < _IDLE_TICKS:
                self._is_ticking = self._is_awake = True
                time.sleep(TICK_SECONDS)
            else:
                self._is_ticking = False
                self._needed.clear()
                if not self.has_seen_inline and not self._needed.wait(_OVERDUE_CHECK_SECONDS):
                    self._sleep_if_idle()
            if self.has_seen_inline:
                self.has_seen_inline, idle_ticks = False, 0
            else:
                idle_ticks += 1
                self._on_no_progress()
            if self._jobs and (now := time.monotonic()) > checked_at + _OVERDUE_CHECK_SECONDS / 2:
                checked_at = now
                try:
                    self._attend_to_jobs()
                except Exception:
                    log.exception("could not attend to a request that waits")

    def _sleep_if_idle(self) -> None:
        self._is_awake = False  # first, so that a job which begins after the test sets the event
        if not self._jobs:
            self._needed.wait()
        self._is_awake = True
