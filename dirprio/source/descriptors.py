"""Open files of the source: a bounded set of recent ones, and those that must not be lost."""

import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable

log = logging.getLogger(__name__)

PATH, READ, WRITE = range(3)
IDLE_SECONDS = 1.5
# A writable descriptor makes the source refuse to run the file, and NFS publishes writes only at close.
IDLE_WRITER_SECONDS = 0.3
_MAX_UNCLOSED = 64


class Descriptor:
    """A descriptor that closes with its last reference, so that eviction never pulls it from under a user.

    Keep it in a variable for as long as `fd` or `path` is in use.
    """

    __slots__ = ("fd", "owner", "unreported", "used_at")

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self.used_at = 0.0
        self.owner: Hashable = None
        self.unreported: dict[Hashable, int] | None = None  # where a failed close leaves its error

    @property
    def path(self) -> bytes:
        """A path to exactly this file, even if it is a symlink or has no name."""
        return b"/proc/self/fd/%d" % self.fd

    @property
    def target(self) -> int | bytes:
        """What to hand to chmod and its kind: the number if the file is open for writing, which is faster."""
        return self.path if self.unreported is None else self.fd

    def status(self) -> os.stat_result:
        return os.fstat(self.fd)

    def __del__(self) -> None:
        try:
            os.close(self.fd)
        except OSError as error:
            if self.unreported is not None and error.errno:
                log.error("the source failed to store a file when it was closed: %s", error.strerror)
                self.unreported[self.owner] = error.errno


class DescriptorCache:
    """Thread-safe. Closing can block on a remote source, so `release` leaves that to a thread."""

    def __init__(self, limit: int) -> None:
        self.close_errors: dict[Hashable, int] = {}  # errno by owner, until an fsync reports it
        self._limit = limit
        self._lock = threading.Lock()  # guards the three below
        self._recent: OrderedDict[tuple[Hashable, int], Descriptor] = OrderedDict()
        self._pinned: dict[Hashable, Descriptor] = {}
        self._unclosed: list[Descriptor] = []
        self._busy = threading.Event()
        threading.Thread(target=self._close_idle, name="descriptors", daemon=True).start()

    def get(self, owner: Hashable, kind: int) -> Descriptor | None:
        with self._lock:
            descriptor = self._recent.get((owner, kind))
            if descriptor is not None:
                self._recent.move_to_end((owner, kind))
                descriptor.used_at = time.monotonic()
            return descriptor

    def peek(self, owner: Hashable, kind: int) -> Descriptor | None:
        """Like `get`, but it does not put off the closing."""
        return self._recent.get((owner, kind))

    def add(self, owner: Hashable, kind: int, descriptor: Descriptor) -> Descriptor:
        descriptor.used_at = time.monotonic()
        if kind == WRITE:
            descriptor.owner, descriptor.unreported = owner, self.close_errors
        with self._lock:
            descriptor = self._recent.setdefault((owner, kind), descriptor)
            oldest = self._recent.popitem(last=False) if len(self._recent) > self._limit else None
        del oldest
        self._wake()
        return descriptor

    def pinned(self, owner: Hashable) -> Descriptor | None:
        return self._pinned.get(owner)

    def pin(self, owner: Hashable, descriptor: Descriptor) -> None:
        """Keep a way to a file that is losing its name."""
        with self._lock:
            self._pinned.setdefault(owner, descriptor)

    def unpin(self, owner: Hashable) -> None:
        with self._lock:
            if (descriptor := self._pinned.pop(owner, None)) is None:
                return
            self._unclosed.append(descriptor)
        self._wake()

    def release(self, owner: Hashable) -> None:
        """Give up every descriptor of an owner, without blocking."""
        self._release(owner, (PATH, READ, WRITE))
        self.unpin(owner)

    def release_reader(self, owner: Hashable) -> None:
        self._release(owner, (READ,))

    def close_released(self, above: int = _MAX_UNCLOSED) -> None:
        """Close released descriptors here and now, if there are more than so many."""
        while len(self._unclosed) > above:
            with self._lock:
                descriptor = self._unclosed.pop() if self._unclosed else None
            del descriptor

    def close_writer(self, owner: Hashable) -> None:
        with self._lock:
            descriptor = self._recent.pop((owner, WRITE), None)
        del descriptor

    def close(self) -> None:
        self._release_idle(float("inf"))
        self.close_released(0)

    def _release(self, owner: Hashable, kinds: tuple[int, ...]) -> None:
        with self._lock:
            for kind in kinds:
                if (descriptor := self._recent.pop((owner, kind), None)) is not None:
                    self._unclosed.append(descriptor)

    def _wake(self) -> None:
        if not self._busy.is_set():
            self._busy.set()

    def _release_idle(self, now: float) -> None:
        with self._lock:
            for key in [
                key
                for key, descriptor in self._recent.items()
                if now - descriptor.used_at > (IDLE_WRITER_SECONDS if key[1] == WRITE else IDLE_SECONDS)
            ]:
                self._unclosed.append(self._recent.pop(key))

    def _close_idle(self) -> None:
        while self._busy.wait():
            time.sleep(0.1)
            self._busy.clear()
            self._release_idle(time.monotonic())
            self.close_released(0)
            if self._recent:
                self._busy.set()
