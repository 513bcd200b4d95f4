"""Telling the kernel that something it has cached is out of date.

A notice can wait for a lock that a pending request holds, so notices go out from threads that serve no
requests. Names and contents have a thread each: a look-up holds its directory's lock, which a name's notice
needs, while it waits for the notice about the contents.
"""

import errno
import heapq
import logging
import os
import threading
import time
from collections import OrderedDict

from dirprio.drivers import protocol
from dirprio.fs.coherence import Listener
from dirprio.fs.nodes import Directory, Node

log = logging.getLogger(__name__)

# The kernel knows no such inode until the caller of a look-up has woken, and would then keep its old reply.
_RETRY_SECONDS = (0.01, 0.1, 0.5)
_WAIT_SECONDS = 1.0

_Key = tuple[int, bytes]  # a node id and, for a name in that directory, the name


class _Sender:
    def __init__(self, fd: int, name: str) -> None:
        self._fd = fd
        self._changed = threading.Condition()  # guards the three below
        self._queued: OrderedDict[_Key, int] = OrderedDict()  # with the tries so far
        self._sending: _Key | None = None
        self._retries: list[tuple[float, _Key, int]] = []
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def add(self, key: _Key) -> None:
        with self._changed:
            self._queued[key] = 0
            self._changed.notify_all()

    def wait(self, key: _Key | None, seconds: float) -> None:
        """Wait until one notice, or every one, has been sent."""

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
                    self._queued.setdefault(*heapq.heappop(self._retries)[1:])
                if self._queued:
                    key = self._sending = next(iter(self._queued))
                    return key, self._queued.pop(key)
                self._changed.wait(self._retries[0][0] - now if self._retries else None)

    def _run(self) -> None:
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
                    log.error("the kernel refused an invalidation notice: %s", error.strerror)


class Notices(Listener):
    def __init__(self, fd: int) -> None:
        self._contents = _Sender(fd, "content-notices")
        self._names = _Sender(fd, "name-notices")

    def node_changed(self, node: Node) -> None:
        if node.holds:
            self._contents.add((node.id, b""))

    def name_changed(self, directory: Directory, name: bytes) -> None:
        if directory.holds:
            self._names.add((directory.id, name))

    def await_contents(self, node: Node) -> None:
        """Hold back a reply that would let its caller go on to read pages that are known to be stale."""
        self._contents.wait((node.id, b""), _WAIT_SECONDS)

    def await_all(self, seconds: float) -> None:
        self._contents.wait(None, seconds)
