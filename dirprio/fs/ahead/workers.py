"""The threads that go to the source on nobody's behalf."""

import contextlib
import heapq
import itertools
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from enum import IntEnum
from functools import partial
from typing import TypeVar

from dirprio.source import credentials

log = logging.getLogger(__name__)

MAX_DEPTH = 32
_SHARE_BESIDE_MISSES = 4  # while a program waits for the source, data is fetched at this part of the depth
_IDLE_SECONDS = 5.0

Job = Callable[[], object]
Item = TypeVar("Item")
Result = TypeVar("Result")


class Urgency(IntEnum):
    PLAN = 0  # needs no I/O
    CHECK = 1  # names and attributes
    PREFETCH = 2
    WARM = 3


class Workers:
    """Runs jobs, the most urgent first, and at most `depth()` at once. Thread-safe.

    There are never more than MAX_DEPTH threads, however long the source hangs, and none on an idle mount.
    Callers bound what they queue. It is no `concurrent.futures` executor, whose threads the interpreter
    joins at exit even if they are stuck in the source.
    """

    def __init__(self, depth: Callable[[], int]) -> None:
        self._depth = depth
        self._changed = threading.Condition(threading.Lock())  # guards everything below
        self._queues: list[deque[Job]] = [deque() for _ in Urgency]
        self._threads = self._running = self._misses = 0
        self._closed = False

    def submit(self, urgency: Urgency, job: Job) -> None:
        """An OSError ends a job in silence: whoever really needs that file will meet the error too."""
        with self._changed:
            self._queues[urgency].append(job)
            self._call_thread()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function on each item, as warming, and wait for the results. It is not for use in a job."""
        futures: list[Future[Result]] = [Future() for _ in items]

        def call(item: Item, future: Future[Result]) -> None:
            try:
                future.set_result(function(item))
            except Exception as error:
                future.set_exception(error)

        for item, future in zip(items, futures, strict=True):
            self.submit(Urgency.WARM, partial(call, item, future))
        return [future.result() for future in futures]

    @contextlib.contextmanager
    def yielding(self) -> Iterator[None]:
        """Around a real miss, which should find the link's queue short."""
        with self._changed:
            self._misses += 1
        try:
            yield
        finally:
            with self._changed:
                self._misses -= 1
                self._call_thread()

    def close(self) -> None:
        """Start no more jobs."""
        with self._changed:
            self._closed = True

    def _startable(self) -> deque[Job] | None:
        """The queue whose first job may start now."""
        depth = 0 if self._closed else min(MAX_DEPTH, self._depth())
        for urgency, queue in enumerate(self._queues):
            if queue:
                if self._misses and urgency >= Urgency.PREFETCH:
                    depth = -(-depth // _SHARE_BESIDE_MISSES)
                return queue if self._running < depth else None
        return None

    def _call_thread(self) -> None:
        """Get one thread going, if a job may start. That thread calls the next."""
        if self._startable() is None:
            return
        if self._threads > self._running:
            self._changed.notify()
            return
        with contextlib.suppress(RuntimeError):  # the system allows no more
            _start_thread(self._work, "ahead")
            self._threads += 1

    def _next_job(self) -> Job | None:
        with self._changed:
            queue = self._changed.wait_for(self._startable, _IDLE_SECONDS)
            if queue is None:
                self._threads -= 1
                return None
            job = queue.popleft()
            self._running += 1
            self._call_thread()
            return job

    def _work(self) -> None:
        while (job := self._next_job()) is not None:
            try:
                job()
            except OSError:
                pass
            except Exception:
                log.exception("could not work ahead")
            del job  # it may hold a file open
            with self._changed:
                self._running -= 1


class Timer:
    """Calls functions, which must not block, at times on the monotonic clock. Idle, it has no thread."""

    def __init__(self) -> None:
        self._changed = threading.Condition(threading.Lock())  # guards the two below
        self._waiting: list[tuple[float, int, Job]] = []  # a heap
        self._has_thread = False
        self._serial = itertools.count()

    def call_at(self, when: float, job: Job) -> None:
        with self._changed, contextlib.suppress(RuntimeError):  # the system allows no more threads
            heapq.heappush(self._waiting, (when, next(self._serial), job))
            if not self._has_thread:
                _start_thread(self._run, "ahead-timer")
                self._has_thread = True
            elif self._waiting[0][2] is job:
                self._changed.notify()

    def _run(self) -> None:
        while (job := self._next_job()) is not None:
            job()

    def _next_job(self) -> Job | None:
        with self._changed:
            while self._waiting:
                if (seconds := self._waiting[0][0] - time.monotonic()) <= 0:
                    return heapq.heappop(self._waiting)[2]
                self._changed.wait(seconds)
            self._has_thread = False
            return None


def _start_thread(work: Callable[[], None], name: str) -> None:
    """A new thread inherits its maker's credentials, which may be a caller's. These must be the daemon's."""
    own = credentials.current() and credentials.Credentials(os.geteuid(), os.getegid(), ())

    def run() -> None:
        with credentials.acting_as(own):
            work()

    threading.Thread(target=run, name=name, daemon=True).start()
