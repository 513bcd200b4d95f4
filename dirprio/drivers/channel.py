"""Reading requests from the kernel and deciding which thread answers them.

One thread, the leader, reads requests and answers the hits; that is about twice as fast as a pool. A slow
request is done in one of three ways, so that a hit never waits long behind the source:

- Inline. While one caller sends requests that are seldom long, the leader just does them, at the price of no
  system call. If the monitor thread finds it in the same one at two ticks, it gives the lead away.
- Armed. Otherwise, while slow requests come one at a time, the leader lays down the lead and arms an epoll on
  which the other threads sleep. If a request arrives meanwhile, one of them wakes and leads.
- Queued. Once slow requests overlap, the leader queues each for another thread and goes on reading.
"""

import contextlib
import errno
import io
import logging
import mmap
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterable, Mapping

from dirprio.drivers.driver import errno_of
from dirprio.drivers.jobs import Job, Jobs
from dirprio.drivers.monitor import TICK_SECONDS, Monitor
from dirprio.drivers.overdue import Fallbacks, Overdue, Wait
from dirprio.drivers.polling import Poller
from dirprio.drivers.protocol import (
    BODY,
    IN_HEADER,
    LENGTH,
    NO_REPLY,
    NUMBER,
    OPCODE,
    PID,
    REQUEST_BUFFER_BYTES,
    UNIQUE,
    Header,
    Op,
    Reply,
    Request,
)
from dirprio.drivers.replies import Replies

log = logging.getLogger(__name__)

Handler = Callable[[Header, Request], Reply]

WAKE_SIGNAL = signal.SIGURG  # it needs a handler, which may do nothing
MAX_THREADS = 64  # for each filesystem beneath the source
_IDLE_THREAD_SECONDS = 5.0
_CROWDED_SECONDS = 0.2  # how long slow requests are queued after two have overlapped
_CAUTIOUS_SECONDS = 0.05  # how long none is done inline after one has outlasted a tick
_REPEAT_SECONDS = 0.1  # unless none has for so long: then the thread may just have lost its core
_OFTEN_LONG = (Op.READ, Op.FSYNC, Op.FSYNCDIR)
_ONCE_A_FILE = frozenset(map(int, (Op.LSEEK, Op.OPEN, Op.FLUSH, Op.RELEASE)))
_KEPT_BUFFER_BYTES = 16 * mmap.PAGESIZE  # by a thread that no longer leads
_ARMED = select.EPOLLIN | select.EPOLLONESHOT


class Channel:
    """`quick` handlers must not block, and return None to pass a request on to the `slow` one."""

    def __init__(
        self,
        replies: Replies,
        quick: Mapping[int, Handler],
        slow: Mapping[int, Handler],
        on_end: Callable[[], None],
        max_threads: int = MAX_THREADS,
        fallbacks: Fallbacks | None = None,
    ) -> None:
        self.replies = replies
        self._fd = fd = replies.fd
        # Plain numbers are found faster than members of `Op`.
        self._quick = {int(opcode): each for opcode, each in {**quick, Op.INTERRUPT: self._interrupt}.items()}
        self._slow = {int(opcode): each for opcode, each in slow.items()}
        self._on_end = on_end
        self._fallbacks = fallbacks or Fallbacks()
        # It holds the descriptor only while no one leads: even with no events asked for, each request
        # would wake a sleeper.
        self._standby = select.epoll()
        self._standby.register(fd, _ARMED)
        # A pipe that is always writable: arming its end wakes exactly one sleeper.
        _, self._doorbell = os.pipe()
        self._standby.register(self._doorbell, 0)
        self._poller = Poller(fd, lambda: self._jobs.running)  # the leader's alone, as is the next
        self._crowded_until = 0.0
        # The leader's buffer, and the request that it is doing inline. Whichever of the leader and the
        # monitor pops that from the list decides whether the leader still leads.
        self._inline: tuple[Request, list[Header]] = b"", []
        self._is_pausing = self._is_paused = False
        self._resumed = threading.Event()
        self._lock = threading.Lock()  # guards the five below
        self._is_led = False
        self._leader = 0
        self._threads = 0
        self._cautious_until = 0.0
        self._jobs = Jobs(max_threads)
        self._overdue = Overdue(self._fallbacks, self._answer_early, self._jobs.is_full)
        self._monitor = Monitor(
            self._jobs.by_unique, self._relieve_leader, lambda: self._overdue.attend(self._unfinished())
        )

    def start(self, already_read: Iterable[tuple[Header, Request]] = ()) -> None:
        for header, request in already_read:
            handler = self._quick.get(header[OPCODE])
            reply = None if handler is None else answer(handler, header, request)
            if reply is None and header[OPCODE] in self._slow:
                lane = self._jobs.lane(self._fallbacks.lane_of(header, request))
                self._jobs.queue(Job(header, request, lane, time.monotonic()))
            else:
                self.replies.send(header, errno.ENOSYS if reply is None else reply)
        self._monitor.start()
        with self._lock:
            self._spawn()
            self._threads = 1
            self._staff()

    def pause(self, seconds: float) -> bool:
        """Read no more requests, and wait for those that have been read. False if some are unfinished."""
        self._resumed.clear()
        self._is_pausing = True
        os.set_blocking(self._fd, False)  # Python starts an interrupted read again
        deadline = time.monotonic() + seconds
        while not self._is_paused or self._jobs.by_unique:
            if time.monotonic() > deadline:
                return False
            with self._lock:
                if self._is_led and not self._is_paused and not self._inline[1]:
                    signal.pthread_kill(self._leader, WAKE_SIGNAL)
            time.sleep(TICK_SECONDS)
        return True

    def resume(self) -> None:
        os.set_blocking(self._fd, True)
        self._is_pausing = self._is_paused = False
        self._resumed.set()

    @property
    def has_ended(self) -> bool:
        """Whether the kernel has hung up, as it does when the last mount of the filesystem has gone."""
        hang_up = select.poll()
        hang_up.register(self._fd, select.POLLERR)
        return bool(hang_up.poll(0))

    def waits(self) -> list[Wait]:
        """The filesystems that have kept a request waiting for too long."""
        return self._overdue.waits(self._unfinished())

    def await_idle(self, seconds: float) -> bool:
        """Wait for a moment at which no request is pending or being served."""
        pending = select.poll()
        pending.register(self._fd, select.POLLIN)
        deadline = time.monotonic() + seconds
        calm = 0
        while calm < 3 and time.monotonic() < deadline:  # a request is in no list just after it is read
            is_pending = any(events == select.POLLIN for _, events in pending.poll(0))
            calm = 0 if is_pending or self._jobs.by_unique or self._inline[1] else calm + 1
            time.sleep(TICK_SECONDS)
        return calm == 3

    def _spawn(self) -> None:
        threading.Thread(target=self._run, name="requests", daemon=True).start()

    def _run(self) -> None:
        try:
            # It is never closed, since an exception's traceback may still hold a view of it.
            buffer = mmap.mmap(-1, REQUEST_BUFFER_BYTES, mmap.MAP_PRIVATE)
            while True:
                if self._take_lead() or ((job := self._claim()) and self._work(job)):
                    self._serve(buffer)
                    buffer.madvise(mmap.MADV_DONTNEED, _KEPT_BUFFER_BYTES)
                if not self._standby.poll(_IDLE_THREAD_SECONDS, 1) and self._may_retire():
                    return
        except Exception as error:
            if not (isinstance(error, OSError) and error.errno in (errno.ENODEV, errno.ECONNABORTED)):
                log.exception("cannot read the kernel's requests")
            self._on_end()

    def _take_lead(self) -> bool:
        with self._lock:
            if self._is_led:
                return False
            self._is_led, self._leader = True, threading.get_ident()
            self._standby.unregister(self._fd)
        self._call_for_ready()  # this thread may have been woken for that
        return True

    def _lay_down_lead(self, job: Job) -> None:
        """The leader is to do a job, and the next request wakes another thread. Needs the lock."""
        self._jobs.start(job)
        self._is_led = False
        self._standby.register(self._fd, _ARMED)

    def _claim(self) -> Job | None:
        with self._lock:
            job = self._jobs.claim()
        self._call_for_ready()
        return job

    def _call_for_ready(self) -> None:
        """Wake one thread. Calls can merge, so whoever wakes calls again."""
        if self._jobs.ready:
            self._standby.modify(self._doorbell, select.EPOLLOUT | select.EPOLLONESHOT)

    def _spare_threads(self) -> int:
        """Those that are needed neither to lead nor for a job."""
        return self._threads - 1 - self._jobs.running - len(self._jobs.ready)

    def _staff(self, spare: int = 0) -> None:
        """Start the threads that are lacking. Needs the lock."""
        with contextlib.suppress(RuntimeError):  # the system allows no more
            while self._spare_threads() < spare:
                self._spawn()
                self._threads += 1

    def _may_retire(self) -> bool:
        with self._lock:
            spare = self._spare_threads() > 1
            self._threads -= spare
            return spare

    def _serve(self, buffer: mmap.mmap) -> None:
        """Lead until another thread has taken over."""
        read, unpack = io.FileIO(self._fd, closefd=False).readinto, IN_HEADER.unpack_from
        quick, slow, send, jobs = self._quick, self._slow, self.replies.send, self._jobs.by_unique
        brief = {opcode: handler for opcode, handler in slow.items() if opcode not in _OFTEN_LONG}
        lingers, monitor = self._poller.is_useful, self._monitor
        inline: list[Header] = []
        self._inline = buffer, inline
        lone_caller = None
        # A thread that is being killed can still take a request, which fails if it must fault pages in.
        buffer[: _KEPT_BUFFER_BYTES : mmap.PAGESIZE] = bytes(_KEPT_BUFFER_BYTES // mmap.PAGESIZE)
        while True:
            if self._is_pausing:
                self._is_paused = True
                self._resumed.wait()
                self._is_paused = False
            elif lingers and not jobs:
                self._poller.linger()
            try:
                if read(buffer) is None:  # a pause begins
                    continue
            except FileNotFoundError:  # the request was withdrawn
                continue
            header = unpack(buffer)
            opcode = header[OPCODE]
            try:
                reply = quick[opcode](header, buffer) if opcode in quick else None
            except Exception as error:
                reply = _failure(error, header)
            if reply is not None:
                send(header, reply)
                if lingers and opcode in _ONCE_A_FILE:
                    self._poller.await_next_file()
            elif header[PID] == lone_caller and opcode in brief and not jobs:
                inline.append(header)
                if not monitor.has_seen_inline:
                    monitor.note_inline()
                try:
                    reply = brief[opcode](header, buffer)
                except Exception as error:
                    reply = _failure(error, header)
                try:
                    inline.pop()
                except IndexError:  # the monitor has made it a job, and given the lead away
                    with self._lock:
                        overtaken = jobs[header[UNIQUE]]
                    if not self._finish(overtaken, reply):
                        return
                    self._inline, lone_caller = (buffer, inline), None
                else:
                    send(header, reply)
            elif opcode not in slow:
                send(header, errno.ENOSYS)
            else:
                lone_caller = header[PID] if time.monotonic() > self._cautious_until else None
                if (job := self._begin(header, buffer)) is not None:
                    if not self._work(job):
                        return
                    self._inline = buffer, inline

    def _begin(self, header: Header, buffer: mmap.mmap) -> Job | None:
        """Lay down the lead to do a slow request here, or else queue it."""
        jobs, now = self._jobs, time.monotonic()
        lane = jobs.lane(self._fallbacks.lane_of(header, buffer))
        lane.is_stalled &= lane.admitted > 0
        if lane.is_stalled and (reply := self._fallbacks.from_cache(header, buffer)) is not None:
            self.replies.send(header, reply)
            return None
        job = Job(header, buffer, lane, now)
        with self._lock:
            if jobs.by_unique:
                self._crowded_until = now + _CROWDED_SECONDS
            else:
                self._staff(spare=1)
            is_ours = not jobs.by_unique and (now > self._crowded_until or self._threads == 1)
            if is_ours:
                self._lay_down_lead(job)
            else:
                job.request = buffer[: header[LENGTH]]
                jobs.queue(job)
                self._staff()
        self._monitor.note_job()
        self._call_for_ready()
        return job if is_ours else None

    def _work(self, job: Job) -> bool:
        """Do a job and any that are ready, and tell whether this thread leads again."""
        return self._finish(job, answer(self._slow[job.header[OPCODE]], job.header, job.request))

    def _finish(self, job: Job, reply: Reply) -> bool:
        """The rest of `_work`, once the first job's handler has returned."""
        while True:
            with self._lock:
                self._jobs.finish(job, time.monotonic())
                following = self._jobs.claim()
                if self._jobs.ready:
                    self._staff()
            if following is None:
                break
            self._call_for_ready()
            self._deliver(job, reply)
            job = following
            reply = answer(self._slow[job.header[OPCODE]], job.header, job.request)
        leads = self._take_lead()  # before the reply, or the caller's next request would wake another thread
        self._deliver(job, reply)
        return leads

    def _deliver(self, job: Job, reply: Reply) -> None:
        if job.is_overdue:
            self._overdue.note_finished(job)
        if job.is_answered:
            self._fallbacks.undo(job.header, job.request, reply)
        else:
            self.replies.send(job.header, reply)
        if job.is_interrupted:  # perhaps before its handler deferred it
            self.replies.interrupt(job.header[UNIQUE])

    def _interrupt(self, _: Header, request: Request) -> Reply:
        """The leader has read the interrupted request before this one, so an unknown one is finished."""
        (unique,) = NUMBER.unpack_from(request, BODY)
        with self._lock:
            if (job := self._jobs.by_unique.get(unique)) is not None:
                job.is_interrupted = True
        self.replies.interrupt(unique)
        return NO_REPLY

    def _answer_early(self, job: Job, reply: Reply) -> None:
        with self._lock:
            is_ours = self._jobs.abandon(job)
            self._staff()
        if is_ours:
            self.replies.send(job.header, reply)
            self._call_for_ready()
        else:
            self._fallbacks.undo(job.header, job.request, reply)

    def _unfinished(self) -> list[Job]:
        with self._lock:
            return list(self._jobs.by_unique.values())

    def _relieve_leader(self) -> None:
        """Make a job of the request that the leader is doing inline, if there is one."""
        buffer, inline = self._inline
        with self._lock, contextlib.suppress(IndexError):
            header, now = inline.pop(), time.monotonic()
            self._staff(spare=1)
            lane = self._jobs.lane(self._fallbacks.lane_of(header, buffer))
            self._lay_down_lead(Job(header, buffer, lane, now))
            is_repeat = now < self._cautious_until + _REPEAT_SECONDS
            self._cautious_until = now + (_CAUTIOUS_SECONDS if is_repeat else 0)


def answer(handler: Handler, header: Header, request: Request) -> Reply:
    try:
        return handler(header, request)
    except Exception as error:
        return _failure(error, header)


def _failure(error: Exception, header: Header) -> int:
    return errno_of(error, Op(header[OPCODE]).name)
