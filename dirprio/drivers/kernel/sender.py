"""A thread that sends invalidations, one at a time.

One can wait for a kernel lock that a pending request holds, and SIGKILL does not end that wait. So that a
killed daemon still lets go of its files and locks, and the next can answer the request, the thread has a
descriptor table of its own that is almost empty.
"""

import contextlib
import ctypes
import errno
import heapq
import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path

from dirprio.drivers import protocol

log = logging.getLogger(__name__)

# The kernel knows no such inode until the caller of a look-up has woken, and would then keep its old reply.
_RETRY_SECONDS = (0.01, 0.1, 0.5)
_POLL_SECONDS = 0.0002
_CLONE_FILES = 0x400

Key = tuple[int, bytes]  # a node id and, for a name in that directory, the name


class Sender:
    def __init__(
        self, fd: int, kept: list[int], name: str, on_sent: Callable[[Key], None] = lambda key: None
    ) -> None:
        self._fd = fd
        self._on_sent = on_sent
        self._changed = threading.Condition()  # guards the six below
        self._queued: OrderedDict[Key, int] = OrderedDict()  # with the tries so far
        self._sending: Key | None = None
        self._retries: list[tuple[float, Key, int]] = []
        self._held: dict[Key, float] = {}  # until when each must not begin
        self._ended = self._paused = False
        started = threading.Event()
        self._thread = threading.Thread(target=self._run, args=([fd, *kept], started), name=name, daemon=True)
        self._thread.start()
        started.wait()

    def add(self, key: Key) -> None:
        with self._changed:
            if not self._ended:
                self._queued[key] = 0
                self._changed.notify_all()

    def end(self, seconds: float) -> None:
        """Send no more, and wait for the invalidation that is under way."""
        with self._changed:
            self._ended = True
            self._queued.clear()
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._sending is None, seconds)

    def pause(self, seconds: float) -> bool:
        """Send what is queued, as far as time allows, and then nothing. False if one is still under way."""
        self.wait(None, seconds / 2)
        with self._changed:
            self._paused = True
            return self._changed.wait_for(lambda: self._sending is None, seconds / 2)

    def resume(self) -> None:
        with self._changed:
            self._paused = False
            self._changed.notify_all()

    def is_queued(self, key: Key) -> bool:
        return key in self._queued

    def is_pending(self, key: Key) -> bool:
        return key in self._queued or key == self._sending

    def hold(self, key: Key, until: float) -> None:
        """Do not begin this invalidation before a time. One that has begun goes on."""
        with self._changed:
            now = time.monotonic()
            self._held = {other: end for other, end in self._held.items() if end > now} | {key: until}
            self._changed.notify_all()

    def hold_unless_pending(self, key: Key, until: float) -> bool:
        with self._changed:
            if self.is_pending(key):
                return False
            self.hold(key, until)
            return True

    def await_arrival(self, key: Key, seconds: float) -> None:
        """If this invalidation has begun, wait until it has ended or stands at a lock in the kernel."""
        status, deadline = Path(f"/proc/self/task/{self._thread.native_id}/stat"), time.monotonic() + seconds
        while self._sending == key and time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                if status.read_bytes().rpartition(b") ")[2].startswith(b"D"):
                    return
            time.sleep(_POLL_SECONDS)

    def wait(self, key: Key | None, seconds: float) -> None:
        """Wait until one invalidation, or every one, has been sent."""

        def is_sent() -> bool:
            if key is None:
                return not self._queued and self._sending is None
            return key not in self._queued and key != self._sending

        if not is_sent():
            with self._changed:
                self._changed.wait_for(is_sent, seconds)

    def _next(self) -> tuple[Key, int]:
        with self._changed:
            self._sending = None
            self._changed.notify_all()
            while True:
                now = time.monotonic()
                while self._retries and self._retries[0][0] <= now:
                    _, key, tries = heapq.heappop(self._retries)
                    if not self._ended:
                        self._queued.setdefault(key, tries)
                due = [self._retries[0][0]] if self._retries else []
                for key in () if self._paused else self._queued:
                    if self._held.get(key, now) <= now:
                        self._sending = key
                        return key, self._queued.pop(key)
                    due.append(self._held[key])
                self._changed.wait(min(due) - now if due else None)

    def _run(self, kept: list[int], started: threading.Event) -> None:
        _keep_only(kept)
        started.set()
        while True:
            (node_id, name), tries = self._next()
            if name:
                kind, body = protocol.NOTIFY_INVAL_ENTRY, protocol.INVAL_ENTRY_OUT.pack(node_id, len(name))
                body += name + b"\0"
            else:
                kind, body = protocol.NOTIFY_INVAL_INODE, protocol.INVAL_INODE_OUT.pack(node_id, 0, 0)
            try:
                os.write(
                    self._fd, protocol.OUT_HEADER.pack(protocol.OUT_HEADER.size + len(body), kind, 0) + body
                )
            except FileNotFoundError:
                if not name and tries < len(_RETRY_SECONDS):
                    retry = time.monotonic() + _RETRY_SECONDS[tries], (node_id, name), tries + 1
                    with self._changed:
                        heapq.heappush(self._retries, retry)
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.ENOTDIR):
                    log.error("the kernel refused an invalidation: %s", error.strerror)
            self._on_sent((node_id, name))


def _keep_only(kept: list[int]) -> None:
    """Give this thread a descriptor table of its own, with standard error and these. A sandbox may refuse."""
    if not ctypes.CDLL(None).unshare(_CLONE_FILES):
        for fd in set(map(int, os.listdir("/proc/thread-self/fd"))) - {2, *kept}:
            with contextlib.suppress(OSError):
                os.close(fd)
