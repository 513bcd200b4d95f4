"""Hearing of changes made directly in the source.

watchdog's observers walk the whole tree at the start, spend two threads on each separate watch and drop the
overflow event. So this uses its inotify layer directly and watches a directory when it is first seen.
"""

import ctypes
import errno
import logging
import os
import select
import struct
import threading
import time
from collections.abc import Callable

from watchdog.observers import inotify_c
from watchdog.observers.inotify_c import InotifyConstants as In

from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.nodes import Node
from dirprio.source.descriptors import Descriptor

log = logging.getLogger(__name__)

MODIFIED: int = In.IN_MODIFY
ATTRIBUTES_CHANGED: int = In.IN_ATTRIB
CLOSED_AFTER_WRITING: int = In.IN_CLOSE_WRITE
ARRIVED: int = In.IN_CREATE | In.IN_MOVED_TO
LEFT: int = In.IN_DELETE | In.IN_MOVED_FROM
WATCH_ENDED: int = In.IN_IGNORED
_WRITES = MODIFIED | CLOSED_AFTER_WRITING
_EVENTS = _WRITES | ARRIVED | LEFT | ATTRIBUTES_CHANGED
_EVENT = struct.Struct("iIII")
_PAUSE_SECONDS = 0.05  # between batches, in which the kernel merges repeated events
_AFTER_OVERFLOW_SECONDS = 60.0

Changes = dict[tuple[Node, bytes], int]  # event bits by watched node and name; b"" is the node itself


class Watcher:
    def __init__(self, expiry: Expiry) -> None:
        self._expiry = expiry
        self._lock = threading.Lock()  # guards the three below
        self._nodes: dict[int, tuple[Node, ...]] = {}  # a retired node shares its successor's watch
        self._watches: dict[Node, int] = {}
        self._removals = 0
        self._shortage: str | None = None
        self.next_batch = 1  # an event from before now is in the batch of this number, or an earlier one
        self._fd = inotify_c.inotify_init()
        if self._fd < 0:
            self._note_shortage("no inotify instance is left (raise fs.inotify.max_user_instances)")
        else:
            os.set_inheritable(self._fd, False)

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def fallback(self) -> str | None:
        """Why some of the tree is being checked by time instead."""
        return (
            "change events were lost" if time.monotonic() < self._expiry.events_lost_until else self._shortage
        )

    def start(self, on_changes: Callable[[Changes], None], on_overflow: Callable[[], None]) -> None:
        if self._fd >= 0:
            threading.Thread(
                target=self._run, args=(on_changes, on_overflow), name="watcher", daemon=True
            ).start()

    def watch(self, node: Node, descriptor: Descriptor) -> bool:
        if self._fd < 0:
            return False
        while True:
            removals = self._removals
            watch = inotify_c.inotify_add_watch(self._fd, descriptor.path, _EVENTS | In.IN_EXCL_UNLINK)
            if watch < 0:
                if ctypes.get_errno() in (errno.ENOSPC, errno.ENOMEM):
                    self._note_shortage("inotify watches ran out (raise fs.inotify.max_user_watches)")
                return False
            with self._lock:
                if removals == self._removals:  # or it may be a shared watch that has just been removed
                    self._nodes[watch], self._watches[node] = (*self._nodes.get(watch, ()), node), watch
                    return True

    def unwatch(self, node: Node) -> None:
        with self._lock:
            watch = self._watches.pop(node)
            if others := tuple(each for each in self._nodes[watch] if each is not node):
                self._nodes[watch] = others
            else:
                del self._nodes[watch]
                inotify_c.inotify_rm_watch(self._fd, inotify_c.WatchDescriptor(watch))
                self._removals += 1

    def _note_shortage(self, reason: str) -> None:
        if self._shortage is None:
            self._shortage = reason
            log.warning("%s; falling back to --revalidate, every %g s", reason, self._expiry.seconds)

    def _run(self, on_changes: Callable[[Changes], None], on_overflow: Callable[[], None]) -> None:
        waiting = select.poll()
        waiting.register(self._fd, select.POLLIN)
        while True:
            self.next_batch += 1
            if not waiting.poll(0):  # an empty batch, which sets later events apart from our earlier writes
                waiting.poll()
                continue
            changes, overflowed = self._parse(os.read(self._fd, 1 << 20))
            try:
                if overflowed:
                    self._expiry.events_lost_until = time.monotonic() + _AFTER_OVERFLOW_SECONDS
                    log.warning(
                        "change events were lost; falling back to --revalidate for %g s",
                        _AFTER_OVERFLOW_SECONDS,
                    )
                on_changes(changes)
                if overflowed:
                    on_overflow()
            except Exception:
                log.exception("could not follow a change in the source")
            del changes
            time.sleep(_PAUSE_SECONDS)

    def _parse(self, events: bytes) -> tuple[Changes, bool]:
        changes: Changes = {}
        overflowed = False
        carried: dict[int, int] = {}  # by the cookie of a rename: a write's event goes along with the file
        at = 0
        while at < len(events):
            watch, mask, cookie, length = _EVENT.unpack_from(events, at)
            at += _EVENT.size + length
            for node in self._nodes.get(watch, ()):
                key = node, events[at - length : at].rstrip(b"\0")
                heard = changes.get(key, 0) | mask
                if mask & In.IN_MOVED_FROM:
                    carried[cookie] = heard & _WRITES
                elif mask & In.IN_MOVED_TO:
                    heard |= carried.get(cookie, 0)
                changes[key] = heard
            if mask & In.IN_Q_OVERFLOW:
                overflowed = True
        return changes, overflowed
