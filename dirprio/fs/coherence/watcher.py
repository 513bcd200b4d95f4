"""Hearing of changes made directly in the source.

watchdog's observers walk the whole tree at the start, spend two threads on each separate watch and drop the
overflow event. So this uses its inotify layer directly and watches a directory when it is first seen.
"""

import ctypes
import errno
import io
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
MOVED_IN: int = In.IN_MOVED_TO
LEFT: int = In.IN_DELETE | In.IN_MOVED_FROM
UNMOUNTED: int = In.IN_UNMOUNT
WATCH_ENDED: int = In.IN_IGNORED
_WRITES = MODIFIED | CLOSED_AFTER_WRITING
_NAMING = ARRIVED | LEFT
_EVENTS = _WRITES | _NAMING | ATTRIBUTES_CHANGED
_EVENT = struct.Struct("iIII")
_OVERFLOW = struct.pack("iI", -1, In.IN_Q_OVERFLOW)  # how the event for an overflow begins
_READ_BYTES, _MOST_READ_BYTES = 1 << 15, 1 << 20
_PAUSE_SECONDS = 0.05  # between batches, in which the kernel merges repeated events
_AFTER_OVERFLOW_SECONDS = 60.0

Heard = dict[bytes, int]  # event bits by name; b"" is the watched node itself
Changes = dict[Node, Heard]


class Watcher:
    def __init__(self, expiry: Expiry) -> None:
        self._expiry = expiry
        self._lock = threading.Lock()  # guards the three below
        self._nodes: dict[int, tuple[Node, ...]] = {}  # a retired node shares its successor's watch
        self._watches: dict[Node, int] = {}
        self._removals = 0
        self._shortage: str | None = None
        self.next_batch = 1  # an event from before now is in the batch of this number, or an earlier one
        self._reading = threading.Lock()  # guards the seven below
        self._buffer = bytearray(_READ_BYTES)
        self._unparsed = bytearray()  # most are echoes of our own changes, and cost less in one batch
        self._pending: dict[int, Heard] = {}  # by watch: read from the kernel, but not yet applied
        self._applying: dict[int, Heard] = {}
        self._carried: dict[int, int] = {}  # by a rename's cookie: a write's event goes along with the file
        self._overflowed = False
        self._asleep = False
        self._alarm_out, self._alarm_in = os.pipe()
        self._mount_table = os.open("/proc/self/mountinfo", os.O_RDONLY)
        self._read_into: Callable[[bytearray], int | None] = lambda buffer: None
        self._fd = inotify_c.inotify_init()
        if self._fd < 0:
            self._note_shortage("no inotify instance is left (raise fs.inotify.max_user_instances)")
        else:
            os.set_inheritable(self._fd, False)
            os.set_blocking(self._fd, False)
            self._read_into = io.FileIO(self._fd, closefd=False).readinto

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def fallback(self) -> str | None:
        """Why some of the tree is being checked by time instead."""
        return (
            "change events were lost" if time.monotonic() < self._expiry.events_lost_until else self._shortage
        )

    def start(
        self,
        on_changes: Callable[[Changes], None],
        on_overflow: Callable[[], None],
        on_mounts: Callable[[], None],
    ) -> None:
        if self._fd >= 0:
            work = on_changes, on_overflow, on_mounts
            threading.Thread(target=self._run, args=work, name="watcher", daemon=True).start()

    def has_event(self, directory: Node, name: bytes) -> bool:
        """Whether an event for a name is yet to be applied."""
        with self._reading:
            self._read()
            if unparsed := self._unparsed:
                if self._asleep:
                    self._wake()
                if unparsed.find(name) >= 0 or len(unparsed) > _READ_BYTES:
                    self._parse()
            watch = self._watches.get(directory, 0)
            return (
                self._overflowed
                or name in self._pending.get(watch, ())
                or name in self._applying.get(watch, ())
            )

    def has_naming_event(self, directory: Node) -> bool:
        """Whether an event for any name that came or went is yet to be applied."""
        with self._reading:
            heard = self._unapplied(directory)
            return self._overflowed or any(events & _NAMING for each in heard for events in each.values())

    def pending_names(self, directory: Node) -> set[bytes]:
        """The names in a directory whose events are yet to be applied."""
        with self._reading:
            return {name for each in self._unapplied(directory) for name in each}

    def shares_watch(self, node: Node, path: bytes) -> bool:
        """Whether a path leads to the very inode of the kernel that a watched node stands for."""
        mask = _EVENTS | In.IN_DONT_FOLLOW
        return node in self._watches and inotify_c.inotify_add_watch(
            self._fd, path, mask
        ) == self._watches.get(node)

    def watch(self, node: Node, descriptor: Descriptor) -> bool:
        if self._fd < 0:
            return False
        while True:
            removals = self._removals
            watch = inotify_c.inotify_add_watch(self._fd, descriptor.path, _EVENTS)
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

    def _run(
        self,
        on_changes: Callable[[Changes], None],
        on_overflow: Callable[[], None],
        on_mounts: Callable[[], None],
    ) -> None:
        waiting = select.poll()
        waiting.register(self._fd, select.POLLIN)
        waiting.register(self._alarm_out, select.POLLIN)
        waiting.register(self._mount_table, select.POLLPRI)
        while True:
            changes, overflowed = self._take_batch()
            # An empty batch sets later events apart from our earlier writes.
            ready = dict(waiting.poll(0 if changes or overflowed else None))
            if self._alarm_out in ready:
                os.read(self._alarm_out, 1)
            try:
                if overflowed:
                    self._expiry.events_lost_until = time.monotonic() + _AFTER_OVERFLOW_SECONDS
                    log.warning(
                        "change events were lost; falling back to --revalidate for %g s",
                        _AFTER_OVERFLOW_SECONDS,
                    )
                if self._mount_table in ready:
                    on_mounts()
                on_changes(changes)
                if overflowed:
                    on_overflow()
            except Exception:
                log.exception("could not follow a change in the source")
            if changes or overflowed:
                del changes
                with self._reading:
                    self._applying = {}
                time.sleep(_PAUSE_SECONDS)

    def _unapplied(self, directory: Node) -> list[Heard]:
        self._read()
        if self._asleep and self._unparsed:
            self._wake()
        self._parse()
        watch = self._watches.get(directory, 0)
        return [each[watch] for each in (self._pending, self._applying) if watch in each]

    def _wake(self) -> None:
        self._asleep = False
        os.write(self._alarm_in, b"!")

    def _take_batch(self) -> tuple[Changes, bool]:
        with self._reading:
            self.next_batch += 1
            self._read()
            self._parse()
            self._applying = {watch: heard for watch, heard in self._pending.items() if watch in self._nodes}
            self._pending, self._carried = {}, {}
            overflowed, self._overflowed = self._overflowed, False
            changes = {
                node: heard for watch, heard in self._applying.items() for node in self._nodes.get(watch, ())
            }
            self._asleep = not (changes or overflowed)
            return changes, overflowed

    def _read(self) -> None:
        while count := self._read_into(self._buffer):
            self._unparsed += (events := self._buffer[:count])
            if 0xFF in events and _OVERFLOW in events:  # one byte is found much faster
                self._parse()
                self._wake()
            if count < _READ_BYTES // 2 or len(self._unparsed) >= _MOST_READ_BYTES:
                break

    def _parse(self) -> None:
        events, at, last_watch = bytes(self._unparsed), 0, None
        self._unparsed.clear()
        unpack, header_bytes, end = _EVENT.unpack_from, _EVENT.size, len(events)
        while at < end:
            watch, mask, cookie, length = unpack(events, at)
            at += header_bytes + length
            if watch != last_watch:
                last_watch, heard = watch, self._pending.setdefault(watch, {})
                self._overflowed |= watch < 0
            name = events[at - length : at].rstrip(b"\0")
            if cookie and mask & In.IN_MOVED_FROM:
                self._carried[cookie] = heard.get(name, 0) & _WRITES
            elif cookie:
                mask |= self._carried.get(cookie, 0)
            heard[name] = heard[name] | mask if name in heard else mask
