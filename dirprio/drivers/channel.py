"""Reading requests from the kernel and deciding which thread answers them.

One thread, the leader, reads requests and answers the hits; that is about twice as fast as a pool. A hit
never waits behind the source:

- While slow requests come one at a time, the leader does each itself, but first lays down the lead and arms
  an epoll on which the other threads sleep. If a request arrives meanwhile, one of them wakes and leads. If
  none does, the leader takes the lead back, so a lone writer pays for no handover.
- Otherwise the leader queues the request for another thread and goes on reading, so a hit that comes in a
  burst of misses does not wait for a handover at each of them.
"""

import contextlib
import errno
import logging
import mmap
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping

from dirprio.drivers.driver import errno_of
from dirprio.drivers.protocol import (
    IN_HEADER,
    LENGTH,
    NO_REPLY,
    OPCODE,
    OUT_HEADER,
    REQUEST_BUFFER_BYTES,
    UNIQUE,
    Header,
    Op,
    Reply,
    Request,
)

log = logging.getLogger(__name__)

Handler = Callable[[Header, Request], Reply]

MAX_THREADS = 64
_IDLE_THREAD_SECONDS = 5.0
_LINGER_SECONDS = 100e-6
_SEARCH_LINGER_SECONDS = 1e-3
_CROWDED_SECONDS = 0.2  # how long slow requests are queued after two have overlapped
_MOST_SKIPS = 255
_KEPT_BUFFER_BYTES = 16 * mmap.PAGESIZE  # by a thread that no longer leads
_ARMED = select.EPOLLIN | select.EPOLLONESHOT


class Channel:
    """`quick` handlers must not block, and return None to pass a request on to the `slow` one."""

    def __init__(
        self,
        fd: int,
        quick: Mapping[int, Handler],
        slow: Mapping[int, Handler],
        on_end: Callable[[], None],
        max_threads: int = MAX_THREADS,
    ) -> None:
        self._max_threads = max_threads
        self._fd = fd
        self._quick = dict(quick)
        self._slow = dict(slow)
        self._on_end = on_end
        # It holds the descriptor only while no one leads: even with no events asked for, each request
        # would wake a sleeper.
        self._standby = select.epoll()
        self._standby.register(fd, _ARMED)
        self._queued = os.eventfd(0)
        self._standby.register(self._queued, select.EPOLLIN | select.EPOLLET)
        self._arrivals = select.poll()
        self._arrivals.register(fd, select.POLLIN)
        self._skips = self._penalty = 0  # the leader's alone, as is the next
        self._crowded_until = 0.0
        self._counts = threading.Lock()  # guards the four below
        self._is_led = False
        self._threads = 0
        self._working = 0  # threads that are in a slow handler
        self._backlog: deque[tuple[Header, Request]] = deque()  # slow requests that wait for a thread

    def start(self) -> None:
        self._threads = 1
        self._spawn()

    def _spawn(self) -> None:
        threading.Thread(target=self._run, name="requests", daemon=True).start()

    def _run(self) -> None:
        try:
            with mmap.mmap(-1, REQUEST_BUFFER_BYTES, mmap.MAP_PRIVATE) as buffer:
                while True:
                    if self._take_lead() or ((waiting := self._claim()) and self._work(*waiting)):
                        self._serve(buffer)
                        buffer.madvise(mmap.MADV_DONTNEED, _KEPT_BUFFER_BYTES)
                    if not self._standby.poll(_IDLE_THREAD_SECONDS, 1) and self._may_retire():
                        return
        except Exception as error:
            if not (isinstance(error, OSError) and error.errno in (errno.ENODEV, errno.ECONNABORTED)):
                log.exception("cannot read the kernel's requests")
            self._on_end()

    def _take_lead(self) -> bool:
        with self._counts:
            if self._is_led:
                return False
            self._is_led = True
            self._standby.unregister(self._fd)
        self._call_for_backlog()  # this thread may have been woken for that
        return True

    def _claim(self) -> tuple[Header, Request] | None:
        with self._counts:
            if not self._backlog:
                return None
            self._working += 1
            waiting = self._backlog.popleft()
        self._call_for_backlog()
        return waiting

    def _call_for_backlog(self) -> None:
        """Wake one thread. Calls can merge, so whoever wakes calls again."""
        if self._backlog:
            os.eventfd_write(self._queued, 1)

    def _spare_threads(self) -> int:
        """Those that are needed neither to lead nor for a slow request."""
        return self._threads - 1 - self._working - len(self._backlog)

    def _may_retire(self) -> bool:
        with self._counts:
            spare = self._spare_threads() > 1
            self._threads -= spare
            return spare

    def _serve(self, buffer: mmap.mmap) -> None:
        """Lead until another thread has taken over."""
        fd, buffers, quick, readv, unpack = self._fd, [buffer], self._quick, os.readv, IN_HEADER.unpack_from
        while True:
            if not self._working and not self._backlog:
                self._linger()
            try:
                readv(fd, buffers)
            except FileNotFoundError:  # the request was withdrawn
                continue
            header = unpack(buffer)
            handler = quick.get(header[OPCODE])
            reply = None if handler is None else _answer(handler, header, buffer)
            if reply is not None:
                self._send(header, reply)
                if header[OPCODE] == Op.LSEEK:
                    self._await_next_search()
            elif header[OPCODE] not in self._slow:
                self._send(header, errno.ENOSYS)
            elif self._begin_work(header, buffer) and not self._work(header, buffer):
                return

    def _linger(self) -> None:
        """Poll briefly before sleeping, since waking an idle core is half of a round trip's cost.

        Each time that this is in vain, it is left out for twice as many requests.
        """
        if self._skips:
            self._skips -= 1
            return
        poll, clock = self._arrivals.poll, time.monotonic
        deadline = clock() + _LINGER_SECONDS
        while not poll(0):
            if clock() > deadline:
                self._skips = self._penalty = min(2 * self._penalty + 1, _MOST_SKIPS)
                return
        self._penalty >>= 1

    def _await_next_search(self) -> None:
        """A warm `grep -r` sends nothing but a search for holes in each large file, and waits for each."""
        deadline = time.monotonic() + _SEARCH_LINGER_SECONDS
        while not (self._arrivals.poll(0) or self._working) and time.monotonic() < deadline:
            os.sched_yield()  # only a core that is spare is used up

    def _begin_work(self, header: Header, buffer: mmap.mmap) -> bool:
        """Lay down the lead to do a slow request here, or else queue it."""
        with self._counts:
            if self._spare_threads() < 1 and self._threads < self._max_threads:
                with contextlib.suppress(RuntimeError):  # the system allows no more
                    self._spawn()
                    self._threads += 1
            now = time.monotonic()
            if self._working or self._backlog:
                self._crowded_until = now + _CROWDED_SECONDS
            elif now > self._crowded_until or self._threads == 1:
                self._working += 1
                self._is_led = False
                self._standby.register(self._fd, _ARMED)
                return True
            self._backlog.append((header, buffer[: header[LENGTH]]))
        self._call_for_backlog()
        return False

    def _work(self, header: Header, request: Request) -> bool:
        """Do a slow request and any backlog, and tell whether this thread leads again."""
        while True:
            reply = _answer(self._slow[header[OPCODE]], header, request)
            with self._counts:
                waiting = self._backlog.popleft() if self._backlog else None
                self._working -= waiting is None
            if waiting is None:
                break
            self._send(header, reply)
            header, request = waiting
        leads = self._take_lead()  # before the reply, or the caller's next request would wake another thread
        self._send(header, reply)
        return leads

    def _send(self, header: Header, reply: Reply) -> None:
        try:
            if isinstance(reply, bytes):
                os.write(self._fd, OUT_HEADER.pack(16 + len(reply), 0, header[UNIQUE]) + reply)
            elif isinstance(reply, list):
                if len(reply) > 512:  # tiny blocks; writev takes only so many pieces
                    reply = [b"".join(reply)]
                os.writev(self._fd, [OUT_HEADER.pack(16 + sum(map(len, reply)), 0, header[UNIQUE]), *reply])
            elif reply is not None and reply != NO_REPLY:
                os.write(self._fd, OUT_HEADER.pack(16, -reply, header[UNIQUE]))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV, errno.EFAULT):  # withdrawn, gone, bad buffer
                log.error("the kernel refused the reply to request %d: %s", header[OPCODE], error.strerror)


def _answer(handler: Handler, header: Header, request: Request) -> Reply:
    try:
        return handler(header, request)
    except Exception as error:
        return errno_of(error, Op(header[OPCODE]).name)
