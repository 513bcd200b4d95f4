"""The slow requests that have not been finished, and which of them may have a thread. No I/O and no lock.

Requests are grouped in lanes, one for each filesystem beneath the source. A lane has a limit on its threads,
so one that hangs leaves threads for the others however many callers wait on it.
"""

from collections import deque
from collections.abc import Hashable

from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, UNIQUE, Header, Op, Request, name_at

QUERIES = frozenset(
    (
        *(Op.LOOKUP, Op.GETATTR, Op.READLINK, Op.READ, Op.LSEEK, Op.STATFS, Op.GETXATTR, Op.LISTXATTR),
        *(Op.OPEN, Op.OPENDIR, Op.READDIR, Op.READDIRPLUS),
    )
)


class Lane:
    def __init__(self, key: Hashable) -> None:
        self.key = key
        self.admitted = 0  # jobs that have a thread, or are ready for one
        self.waiting: deque[Job] = deque()
        self.progressed_at = 0.0  # when a job last finished
        self.is_stalled = False  # the cache answers for it, however old


class Job:
    __slots__ = ("header", "is_answered", "is_interrupted", "is_overdue", "lane", "request", "since")

    def __init__(self, header: Header, request: Request, lane: Lane, since: float) -> None:
        self.header = header
        self.request = request
        self.lane = lane
        self.since = since
        self.is_answered = False  # early, while its handler still runs
        self.is_interrupted = False
        self.is_overdue = False


class Jobs:
    def __init__(self, threads_per_lane: int) -> None:
        self.by_unique: dict[int, Job] = {}
        self.ready: deque[Job] = deque()
        self.lanes: dict[Hashable, Lane] = {}
        self.running = 0
        self._threads_per_lane = threads_per_lane
        self._fences: dict[Hashable, Job] = {}

    def lane(self, key: Hashable) -> Lane:
        return self.lanes.get(key) or self.lanes.setdefault(key, Lane(key))

    def start(self, job: Job) -> None:
        """Record a job that the calling thread is doing."""
        self.by_unique[job.header[UNIQUE]] = job
        job.lane.admitted += 1
        self.running += 1

    def queue(self, job: Job) -> None:
        self.by_unique[job.header[UNIQUE]] = job
        if self.is_full(job.lane) or self._is_fenced(job):
            job.lane.waiting.append(job)
        else:
            job.lane.admitted += 1
            self.ready.append(job)

    def claim(self) -> Job | None:
        if not self.ready:
            return None
        self.running += 1
        return self.ready.popleft()

    def finish(self, job: Job, now: float) -> None:
        del self.by_unique[job.header[UNIQUE]]
        self.running -= 1
        job.lane.progressed_at = now
        if job.is_answered and self._fences.get(key := _fence_key(job)) is job:
            del self._fences[key]
        self._leave(job.lane)

    def abandon(self, job: Job) -> bool:
        """Take over the answering of a job. False if it has been answered already.

        One that has not begun never will. One that has goes on, although the kernel now drops its locks, so
        later requests that could overtake it, or hang like it, wait without a thread until it has finished.
        """
        if job.is_answered or self.by_unique.get(job.header[UNIQUE]) is not job:
            return False
        job.is_answered = True
        if job in job.lane.waiting:
            job.lane.waiting.remove(job)
        elif job in self.ready:
            self.ready.remove(job)
            self._leave(job.lane)
        else:
            if (key := _fence_key(job)) is not None:
                self._fences.setdefault(key, job)
            return True
        del self.by_unique[job.header[UNIQUE]]
        return True

    def is_full(self, lane: Lane) -> bool:
        return lane.admitted >= self._threads_per_lane

    def _is_fenced(self, job: Job) -> bool:
        fence = self._fences.get(_fence_key(job)) if self._fences else None
        return fence is not None and fence.lane is job.lane

    def _leave(self, lane: Lane) -> None:
        lane.admitted -= 1
        while lane.waiting and not self.is_full(lane):
            job = next((each for each in lane.waiting if not self._is_fenced(each)), None)
            if job is None:
                return
            lane.waiting.remove(job)
            lane.admitted += 1
            self.ready.append(job)


def _fence_key(job: Job) -> Hashable:
    header = job.header
    if header[OPCODE] == Op.LOOKUP:
        return header[NODE_ID], name_at(job.request, BODY)
    return None if header[OPCODE] in QUERIES else header[NODE_ID]
