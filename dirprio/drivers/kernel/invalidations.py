"""Telling the kernel that something it has cached is out of date.

An invalidation can wait for a kernel lock that a pending request holds, so they are sent from threads that
serve no requests. Dentries and contents have a thread each: a look-up holds its directory's `i_rwsem`, which
a dentry's invalidation needs, while it waits for the contents' invalidation.

A listing that was answered before a change can enter the kernel's cache after its invalidation. Its reader
holds the directory's `i_rwsem` until then, so the invalidation is repeated behind one for a dentry, which
takes that lock.

SIGKILL does not end such a wait. So that a killed daemon still lets go of its files and locks, and the next
can answer the request, each of these threads has a descriptor table of its own that is almost empty.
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

from dirprio.drivers import protocol
from dirprio.fs.inodes.listener import Listener
from dirprio.fs.inodes.nodes import Directory, Node

log = logging.getLogger(__name__)

# The kernel knows no such inode until the caller of a look-up has woken, and would then keep its old reply.
_RETRY_SECONDS = (0.01, 0.1, 0.5)
_WAIT_SECONDS = 1.0
_NO_CHILD = b"."
_CLONE_FILES = 0x400

_Key = tuple[int, bytes]  # a node id and, for a name in that directory, the name


class _Sender:
    def __init__(
        self, fd: int, kept: list[int], name: str, on_sent: Callable[[_Key], None] = lambda key: None
    ) -> None:
        self._fd = fd
        self._on_sent = on_sent
        self._changed = threading.Condition()  # guards the five below
        self._queued: OrderedDict[_Key, int] = OrderedDict()  # with the tries so far
        self._sending: _Key | None = None
        self._retries: list[tuple[float, _Key, int]] = []
        self._ended = self._paused = False
        started = threading.Event()
        threading.Thread(target=self._run, args=([fd, *kept], started), name=name, daemon=True).start()
        started.wait()

    def add(self, key: _Key) -> None:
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

    def is_queued(self, key: _Key) -> bool:
        return key in self._queued

    def is_pending(self, key: _Key) -> bool:
        return key in self._queued or key == self._sending

    def wait(self, key: _Key | None, seconds: float) -> None:
        """Wait until one invalidation, or every one, has been sent."""

        def is_sent() -> bool:
            if key is None:
                return not self._queued and self._sending is None
            return key not in self._queued and key != self._sending

        if not is_sent():
            with self._changed:
                self._changed.wait_for(is_sent, seconds)

    def _next(self) -> tuple[_Key, int]:
        with self._changed:
            self._sending = None
            self._changed.notify_all()
            while True:
                now = time.monotonic()
                while self._retries and self._retries[0][0] <= now:
                    _, key, tries = heapq.heappop(self._retries)
                    if not self._ended:
                        self._queued.setdefault(key, tries)
                if self._queued and not self._paused:
                    key = self._sending = next(iter(self._queued))
                    return key, self._queued.pop(key)
                self._changed.wait(self._retries[0][0] - now if self._retries else None)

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


class Invalidations(Listener):
    def __init__(self, fd: int, kept: list[int]) -> None:
        """`kept` are the other descriptors that should stay open for as long as a sender is in the kernel."""
        self._contents = _Sender(fd, kept, "content-invalidations")
        self._names = _Sender(fd, kept, "name-invalidations", self._note_sent)
        self._lock = threading.Lock()
        self._stale: dict[
            _Key, list[Directory]
        ] = {}  # names with an invalidation under way, and who had them

    def node_changed(self, node: Node) -> None:
        if node.refcount:
            self._contents.add((node.id, b""))

    def listing_changed(self, directory: Directory) -> None:
        if directory.refcount:
            self._contents.add((directory.id, b""))
            self._names.add((directory.id, _NO_CHILD))

    def name_changed(self, directory: Directory, name: bytes, former: Node | None = None) -> None:
        if directory.refcount:
            self._add_name((directory.id, name), [former] if isinstance(former, Directory) else [])

    def name_moved(self, old: tuple[Directory, bytes], new: tuple[Directory, bytes]) -> None:
        if (formers := self._stale.get((old[0].id, old[1]))) is not None:
            self._add_name((new[0].id, new[1]), formers)

    def stale_directories(self, directory: Directory, name: bytes) -> list[Directory]:
        return list(self._stale.get((directory.id, name), ()))

    def is_pending(self, node: Node) -> bool:
        """Whether the kernel may still have pages of a node that are known to be stale."""
        return self._contents.is_pending((node.id, b""))

    def await_contents(self, node: Node) -> None:
        """Hold back a reply that would let its caller go on to read pages that are known to be stale."""
        self._contents.wait((node.id, b""), _WAIT_SECONDS)

    def await_after_lock(self, node: Node) -> None:
        """Hold back a lock until the kernel has dropped the file's stale pages, and stale dentries."""
        self.await_contents(node)
        self._names.wait(None, _WAIT_SECONDS)

    def await_all(self, seconds: float) -> None:
        self._contents.wait(None, seconds)

    def end(self, seconds: float) -> None:
        self._names.end(seconds)  # first, since a look-up that holds it up may wait for the other
        self._contents.end(seconds)

    def pause(self, seconds: float) -> bool:
        return self._names.pause(seconds) and self._contents.pause(seconds)

    def resume(self) -> None:
        self._names.resume()
        self._contents.resume()

    def _add_name(self, key: _Key, formers: list[Directory]) -> None:
        with self._lock:
            self._stale[key] = list({*self._stale.get(key, ()), *formers})
            self._names.add(key)

    def _note_sent(self, key: _Key) -> None:
        if key[1] == _NO_CHILD:
            self._contents.add((key[0], b""))
        with self._lock:
            if not self._names.is_queued(key):
                self._stale.pop(key, None)


def _keep_only(kept: list[int]) -> None:
    """Give this thread a descriptor table of its own, with standard error and these. A sandbox may refuse."""
    if not ctypes.CDLL(None).unshare(_CLONE_FILES):
        for fd in set(map(int, os.listdir("/proc/thread-self/fd"))) - {2, *kept}:
            with contextlib.suppress(OSError):
                os.close(fd)
