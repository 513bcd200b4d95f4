"""What is done for the callers of slow requests that take too long: an early answer, or EINTR."""

import errno
import logging
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

from dirprio.drivers import signals
from dirprio.drivers.jobs import QUERIES, Job, Lane
from dirprio.drivers.protocol import OPCODE, PID, Header, Op, Reply, Request

log = logging.getLogger(__name__)

STALL_SECONDS = 2.0
_CAUGHT_SIGNAL_SECONDS = 1.0  # a source that answers within this time never gives a program EINTR
_MAY_TAKE_LONG = frozenset((Op.READ, Op.WRITE, Op.FSYNC, Op.FSYNCDIR, Op.FALLOCATE, Op.FLUSH, Op.RELEASE))


class Fallbacks:
    """A driver's help with requests that take too long. None of it may block."""

    def lane_of(self, header: Header, request: Request) -> Hashable:
        """The filesystem that a request may wait for."""
        return None

    def name_of(self, lane: Hashable) -> str:
        return "the source"

    def from_cache(self, header: Header, request: Request) -> Reply:
        """An answer from what is cached, however old, or None."""
        return None

    def undo(self, header: Header, request: Request, reply: Reply) -> None:
        """Make up for a handler's reply that came after its request had been answered."""


class Wait(NamedTuple):
    """The overdue requests of one filesystem."""

    filesystem: str
    requests: int
    seconds: float  # of the oldest
    serving_stale: bool


class Overdue:
    def __init__(
        self,
        fallbacks: Fallbacks,
        answer_early: Callable[[Job, Reply], None],
        is_full: Callable[[Lane], bool],
    ) -> None:
        self._fallbacks = fallbacks
        self._answer_early = answer_early
        self._is_full = is_full

    def attend(self, jobs: list[Job]) -> None:
        """Called several times a second, from one thread, with every unfinished job."""
        now = time.monotonic()
        for job in jobs:
            if not job.is_overdue and now - job.since >= STALL_SECONDS:
                job.is_overdue = True
                self._note_overdue(job)
            if job.is_interrupted and not job.is_answered:
                may_fail = job.header[OPCODE] in QUERIES and now - job.since >= _CAUGHT_SIGNAL_SECONDS
                if signals.wants_out(job.header[PID], may_fail or (job.is_overdue and not job.header[PID])):
                    self._answer_early(job, errno.EINTR)

    def note_finished(self, job: Job) -> None:
        """An overdue job's handler has returned."""
        if job.lane.is_stalled:
            job.lane.is_stalled = False
            log.info("%s answers again", self._fallbacks.name_of(job.lane.key))

    def waits(self, jobs: list[Job]) -> list[Wait]:
        now = time.monotonic()
        by_lane: dict[Lane, list[float]] = {}
        for job in jobs:
            if job.is_overdue:
                by_lane.setdefault(job.lane, []).append(now - job.since)
        return [
            Wait(self._fallbacks.name_of(lane.key), len(ages), max(ages), lane.is_stalled)
            for lane, ages in by_lane.items()
        ]

    def _note_overdue(self, job: Job) -> None:
        lane = job.lane
        is_telling = job.header[OPCODE] not in _MAY_TAKE_LONG or self._is_full(lane)
        if is_telling and not lane.is_stalled and lane.progressed_at <= job.since + STALL_SECONDS / 2:
            lane.is_stalled = True
            log.warning(
                "%s has not answered for %g s: what is cached is served unchecked until it does",
                self._fallbacks.name_of(lane.key),
                STALL_SECONDS,
            )
        if not job.is_answered and (reply := self._fallbacks.from_cache(job.header, job.request)) is not None:
            self._answer_early(job, reply)
