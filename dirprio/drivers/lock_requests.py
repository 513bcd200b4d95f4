"""GETLK, SETLK and SETLKW, for both drivers. A caller that waits has a thread of its own, and no other's."""

import errno
import fcntl
import threading
from collections.abc import Callable

from dirprio.drivers import protocol as fuse
from dirprio.drivers.channel import Handler
from dirprio.drivers.driver import errno_of
from dirprio.drivers.protocol import BODY, NODE_ID, OPCODE, Header, Op, Reply, Request
from dirprio.drivers.replies import Replies
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.locks import Locks, RecordLock
from dirprio.fs.opens.open_file import OpenFile

# A blocking call into the source could not be interrupted, so the source is asked again and again.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.005, 0.2


class LockRequests:
    def __init__(
        self,
        opens: Opens,
        find: Callable[[int], OpenFile | None],
        locks: Locks,
        replies: Replies,
        on_locked: Callable[[int], object],
    ) -> None:
        """`on_locked` gets a node id, and returns once the kernel has dropped that file's stale pages."""
        self._opens = opens
        self._find = find  # by the handle that the kernel has
        self._locks = locks
        self._replies = replies
        self._on_locked = on_locked
        self._waiting: dict[object, tuple[Node, RecordLock]] = {}
        self.slow: dict[int, Handler] = {Op.GETLK: self.test, Op.SETLK: self.set, Op.SETLKW: self.set}

    def test(self, header: Header, request: Request) -> Reply:
        opened, wanted, _ = self._parse(request)
        if opened is None:
            return errno.ENOLCK
        found = self._locks.test(opened, wanted) or RecordLock(0, 0, fcntl.F_UNLCK)
        return fuse.LOCK_OUT.pack(found.start, found.end, found.kind, found.pid)

    def set(self, header: Header, request: Request) -> Reply:
        opened, wanted, is_flock = self._parse(request)
        if opened is None:
            return errno.ENOLCK
        if self._try(opened, wanted, is_flock):
            if wanted.kind != fcntl.F_UNLCK:
                self._on_locked(header[NODE_ID])
            return b""
        if header[OPCODE] == Op.SETLK:
            return errno.EAGAIN
        if not is_flock and self._would_deadlock(opened.node, wanted):
            return errno.EDEADLK
        interrupted = threading.Event()
        if not is_flock:
            self._waiting[interrupted] = opened.node, wanted

        def give_up() -> None:
            self._waiting.pop(interrupted, None)
            interrupted.set()

        work = header[NODE_ID], opened, wanted, is_flock, interrupted, self._replies.defer(header, give_up)
        threading.Thread(target=self._wait, args=work, name="lock-wait", daemon=True).start()
        return fuse.NO_REPLY

    def _parse(self, request: Request) -> tuple[OpenFile | None, RecordLock, bool]:
        handle, owner, start, end, kind, pid, flags = fuse.LOCK_IN.unpack_from(request, BODY)
        if (opened := self._find(handle)) is not None:
            self._opens.finish_releases(opened.node)
        return opened, RecordLock(start, end, kind, pid, owner), bool(flags & fuse.LK_FLOCK)

    def _try(self, opened: OpenFile, wanted: RecordLock, is_flock: bool) -> bool:
        return self._locks.flock(opened, wanted.kind) if is_flock else self._locks.set(opened, wanted)

    def _wait(
        self, node_id: int, opened: OpenFile, wanted: RecordLock, is_flock: bool,
        interrupted: threading.Event, answer: Callable[[Reply], bool],
    ) -> None:  # fmt: skip
        locks, pause_seconds, unlocks = self._locks, _FIRST_PAUSE_SECONDS, -1
        try:
            while not interrupted.is_set():
                unlocks, before = locks.unlocks, [] if is_flock else locks.owned(opened.node, wanted)
                if self._try(opened, wanted, is_flock):
                    self._waiting.pop(interrupted, None)
                    self._on_locked(node_id)
                    if not answer(b""):  # interrupted just now, so the caller has only what it had before
                        for lock in (wanted._replace(kind=fcntl.F_UNLCK), *before):
                            self._try(opened, lock, is_flock)
                    return
                with locks.unlocked:
                    if unlocks == locks.unlocks:
                        locks.unlocked.wait(pause_seconds)
                pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)
        except Exception as error:
            self._waiting.pop(interrupted, None)
            answer(errno_of(error, "SETLKW"))

    def _would_deadlock(self, node: Node, wanted: RecordLock) -> bool:
        """Whether those in the way are waiting, perhaps through others, for the one who asks."""
        pending, seen = [(node, wanted)], set()
        while pending:
            for holder in self._locks.holders(*pending.pop()):
                if holder.owner == wanted.owner:
                    return True
                if holder.owner not in seen:
                    seen.add(holder.owner)
                    pending += [
                        each for each in list(self._waiting.values()) if each[1].owner == holder.owner
                    ]
        return False
