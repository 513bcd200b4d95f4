"""Open files of the source: a bounded set of recent ones, and those that must not be lost."""

import fcntl
import logging
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from dirprio.source.closers import Closers

log = logging.getLogger(__name__)

PATH, READ, WRITE = range(3)
IDLE_SECONDS = 1.5
# A writable descriptor makes the source refuse to run the file, and NFS publishes writes only at close.
IDLE_WRITER_SECONDS = 0.3
_JUST_USED_SECONDS = 0.01  # a use so soon after the last does not put off the closing
_MAX_UNCLOSED = 64
_CLOSING_SECONDS = 5.0  # the close may be on another filesystem, and that may hang


class Descriptor:
    """A descriptor that closes with its last reference, so that eviction never pulls it from under a user.

    Keep it in a variable for as long as `fd` or `path` is in use.
    """

    __slots__ = ("append", "fd", "flags", "owner", "unflushed", "unreported", "used_at")

    def __init__(self, fd: int, flags: int = os.O_PATH) -> None:
        self.fd = fd
        self.flags = flags  # that it was opened with
        self.append = bool(flags & os.O_APPEND)  # as it is now
        self.unflushed = False  # written through since the last flush
        self.used_at = 0.0
        self.owner: Hashable = None
        self.unreported: dict[Hashable, int] | None = None  # where a failed close leaves its error

    @property
    def readable(self) -> bool:
        return not self.flags & (os.O_PATH | os.O_WRONLY)

    @property
    def writable(self) -> bool:
        return bool(self.flags & os.O_ACCMODE)

    @property
    def opened_to_append(self) -> bool:
        """A server that was told so appends whatever we write, whatever `set_append` says."""
        return bool(self.flags & os.O_APPEND)

    @property
    def path(self) -> bytes:
        """A path to exactly this file, even if it is a symlink or has no name."""
        return b"/proc/self/fd/%d" % self.fd

    @property
    def target(self) -> int | bytes:
        """What to hand to chmod and its kind: the number if the file is open for writing, which is faster."""
        return self.fd if self.flags & os.O_ACCMODE else self.path

    def status(self) -> os.stat_result:
        return os.fstat(self.fd)

    def set_append(self, append: bool) -> None:
        """Linux's pwrite appends whenever the descriptor has O_APPEND. Needs the node lock."""
        if append != self.append:
            fcntl.fcntl(self.fd, fcntl.F_SETFL, os.O_APPEND if append else 0)
            self.append = append

    def replace_with(self, other: "Descriptor") -> None:
        """Lead to another open of the same file, under the same number, for all who use this one."""
        os.dup2(other.fd, self.fd, inheritable=False)
        self.flags, self.append = other.flags, other.append

    def flush(self) -> None:
        """Do all that a close does in the source, and raise its error, but keep the descriptor."""
        self.unflushed = False
        os.close(os.dup(self.fd))

    def close(self) -> None:
        """Close it now and raise the source's error. Nobody else may be using it."""
        fd, self.fd = self.fd, -1
        if fd >= 0:
            os.close(fd)

    def __del__(self) -> None:
        try:
            if self.fd >= 0:
                os.close(self.fd)
        except OSError as error:
            if self.unreported is not None and error.errno:
                log.error("the source failed to store a file when it was closed: %s", error.strerror)
                self.unreported[self.owner] = error.errno


class DescriptorCache:
    """Thread-safe. Closing can block on a remote source, so `release` leaves that to a thread."""

    def __init__(self, limit: int) -> None:
        self.close_errors: dict[Hashable, int] = {}  # errno by owner, until an fsync reports it
        # The filesystem of an owner's file, if that can hang while the rest of the source works.
        self.may_hang_apart: Callable[[Any], Hashable] = lambda owner: None
        self._closers = Closers()
        self._limit = limit
        self._lock = threading.Lock()  # guards the six below
        self._recent: OrderedDict[tuple[Hashable, int], Descriptor] = OrderedDict()
        self._pinned: dict[Hashable, Descriptor] = {}
        self._unclosed: list[Descriptor] = []
        self._opens: dict[Hashable, int] = {}  # how often programs have a file open, if opens are followed
        self._writers: dict[Hashable, list[Descriptor]] = {}  # of their opens for writing
        self._programs: OrderedDict[Hashable, Descriptor] = OrderedDict()  # of files that may be running
        self._closing = threading.Lock()  # held while a released descriptor is being closed
        self._hurry = threading.Event()
        self._busy = threading.Event()
        threading.Thread(target=self._close_idle, name="descriptors", daemon=True).start()

    def get(self, owner: Hashable, kind: int) -> Descriptor | None:
        if self._writers and kind == WRITE:
            for writer in self._writers.get(owner, ()):
                if not writer.opened_to_append:
                    return writer
        descriptor = self._recent.get((owner, kind))
        if descriptor is not None and (now := time.monotonic()) - descriptor.used_at > _JUST_USED_SECONDS:
            with self._lock:
                if (descriptor := self._recent.get((owner, kind))) is not None:
                    self._recent.move_to_end((owner, kind))
                    descriptor.used_at = now
        return descriptor

    def peek(self, owner: Hashable, kind: int) -> Descriptor | None:
        """Like `get`, but it does not put off the closing."""
        if self._writers and kind == WRITE and (writers := self._writers.get(owner)):
            return writers[-1]
        return self._recent.get((owner, kind))

    def held(self, owner: Hashable) -> Descriptor | None:
        """Any descriptor that is open on a file."""
        return (
            self.peek(owner, WRITE)
            or self._recent.get((owner, READ))
            or self._recent.get((owner, PATH))
            or self._programs.get(owner)
        )

    def is_open(self, owner: Hashable) -> bool:
        """Whether a program has the file open, as far as opens are followed."""
        return owner in self._opens

    def has_writer(self, owner: Hashable) -> bool:
        """Whether one has it open for writing."""
        return owner in self._writers

    def note_open(self, owner: Hashable, writer: Descriptor | None = None) -> None:
        """Until `note_close`, the file's reading descriptor does not close for being idle or old."""
        with self._lock:
            self._opens[owner] = self._opens.get(owner, 0) + 1
            if writer is not None:  # a new list, since `peek` takes no lock
                self._writers[owner] = [*self._writers.get(owner, ()), writer]

    def note_close(self, owner: Hashable, writer: Descriptor | None = None) -> None:
        with self._lock:
            if count := self._opens[owner] - 1:
                self._opens[owner] = count
            else:
                del self._opens[owner]
            if writer is not None:
                others = list(self._writers[owner])
                others.remove(writer)  # write-back may have noted the same one
                if others:
                    self._writers[owner] = others
                else:
                    del self._writers[owner]
        if self._recent:
            self._wake()

    def keeps_program(self, owner: Hashable) -> bool:
        return owner in self._programs

    def keep_program(self, owner: Hashable, descriptor: Descriptor) -> None:
        """Keep a way to a file until `release`, or until as many others have come as the cache may hold."""
        with self._lock:
            self._programs[owner] = descriptor
            if len(self._programs) > self._limit:
                self._unclosed.append(self._programs.popitem(last=False)[1])
        self._wake()

    def add(self, owner: Hashable, kind: int, descriptor: Descriptor) -> Descriptor:
        descriptor.used_at = time.monotonic()
        if kind == WRITE:
            descriptor.owner, descriptor.unreported = owner, self.close_errors
        with self._lock:
            descriptor = self._recent.setdefault((owner, kind), descriptor)
            evicted = self._evict() if len(self._recent) > self._limit else None
        del evicted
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
            self._discard(owner, descriptor)
        self._wake()

    def release(self, owner: Hashable) -> None:
        """Give up every descriptor of an owner, without blocking."""
        with self._lock:
            for key in ((owner, PATH), (owner, READ), (owner, WRITE)):
                if key in self._recent:
                    self._discard(owner, self._recent.pop(key))
            if owner in self._pinned:
                self._discard(owner, self._pinned.pop(owner))
            if owner in self._programs:
                self._unclosed.append(self._programs.pop(owner))
        if self._unclosed:
            self._wake()

    def hurry(self) -> None:
        """Have the released descriptors closed at once, though not by the caller."""
        self._hurry.set()

    def release_reader(self, owner: Hashable) -> None:
        with self._lock:
            if (descriptor := self._recent.pop((owner, READ), None)) is not None:
                self._discard(owner, descriptor)

    def close_released(self, above: int = _MAX_UNCLOSED) -> None:
        """Close released descriptors here and now, if there are more than so many."""
        while len(self._unclosed) > above:
            with self._lock:
                descriptor = self._unclosed.pop() if self._unclosed else None
            del descriptor

    def close_now(self, owner: Hashable) -> None:
        """Like `release`, but it waits for the source."""
        with self._lock:
            closing = [self._recent.pop((owner, kind), None) for kind in (PATH, READ, WRITE)]
        del closing
        self.free_space()  # others of the owner's may be among those that were released

    def free_space(self) -> None:
        """Return once every released descriptor is closed, so that deleted files take no more space."""
        self.close_released(0)
        if self._closing.acquire(timeout=_CLOSING_SECONDS):
            self._closing.release()

    def has_pins(self) -> bool:
        return bool(self._pinned)

    def close(self) -> None:
        self._release_idle(float("inf"))
        self.close_released(0)

    def _discard(self, owner: Hashable, descriptor: Descriptor) -> None:
        if (filesystem := self.may_hang_apart(owner)) is None:
            self._unclosed.append(descriptor)
        else:
            self._closers.add(filesystem, descriptor)

    def _evict(self) -> Descriptor | None:
        """Take out the oldest, for the caller to close once it has let go of the lock."""
        for key in self._recent:
            if not self._is_in_use(key):
                if not self.may_hang_apart(key[0]):
                    return self._recent.pop(key)
                self._discard(key[0], self._recent.pop(key))
                break
        return None

    def _is_in_use(self, key: tuple[Hashable, int]) -> bool:
        return key[1] == READ and key[0] in self._opens

    def _wake(self) -> None:
        if not self._busy.is_set():
            self._busy.set()

    def _release_idle(self, now: float) -> None:
        with self._lock:
            idle, soonest = [], min(IDLE_WRITER_SECONDS, IDLE_SECONDS)
            for key, descriptor in self._recent.items():  # the longest unused come first
                if (seconds := now - descriptor.used_at) <= soonest:
                    break
                if seconds > (IDLE_WRITER_SECONDS if key[1] == WRITE else IDLE_SECONDS):
                    idle.append(key)
            for key in idle:
                if not self._is_in_use(key):
                    self._discard(key[0], self._recent.pop(key))

    def _close_idle(self) -> None:
        while self._busy.wait():
            self._hurry.wait(0.1)
            self._hurry.clear()
            self._busy.clear()
            self._release_idle(time.monotonic())
            with self._closing:
                self.close_released(0)
            with self._lock:
                if not all(map(self._is_in_use, self._recent)):
                    self._busy.set()
