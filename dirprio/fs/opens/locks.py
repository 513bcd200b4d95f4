"""Passing `flock` and `fcntl` locks on to the source. Nothing here waits for a lock.

All of the daemon's record locks would have one owner, and any close would drop them. So conflicts among the
mount's users are decided here, and the source holds the union of their locks as open file description locks,
on one descriptor for each file. An `flock` belongs to an open, and is taken on that open's descriptor.
"""

import errno
import fcntl
import os
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from dirprio.errors import os_error
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.file_data import FileData
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.inodes.record import LOCKED, NodeRecord
from dirprio.fs.opens.after_lock import AfterLock
from dirprio.fs.opens.open_file import OpenFile
from dirprio.source.descriptors import Descriptor

END_OF_FILE = (1 << 63) - 1
_F_OFD_GETLK, _F_OFD_SETLK = 36, 37
_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid
_OPERATIONS = {fcntl.F_RDLCK: fcntl.LOCK_SH, fcntl.F_WRLCK: fcntl.LOCK_EX}


class RecordLock(NamedTuple):
    start: int
    end: int  # inclusive
    kind: int  # F_RDLCK, F_WRLCK or F_UNLCK
    pid: int = 0
    owner: int = 0

    def overlaps(self, other: "RecordLock") -> bool:
        return self.start <= other.end and other.start <= self.end

    def conflicts_with(self, other: "RecordLock") -> bool:
        return self.owner != other.owner and fcntl.F_WRLCK in (self.kind, other.kind) and self.overlaps(other)

    def without(self, other: "RecordLock") -> list["RecordLock"]:
        if not self.overlaps(other):
            return [self]
        parts = self._replace(end=other.start - 1), self._replace(start=other.end + 1)
        return [part for part in parts if part.start <= part.end]


class FileLocks:
    """The locks on one file."""

    def __init__(self) -> None:
        self.mutex = threading.Lock()  # guards the four below, and is held across calls into the source
        self.records: list[RecordLock] = []
        self.handles: dict[int, int] = {}  # by owner: the open through which it locked last
        self.descriptor: Descriptor | None = None
        self.flocks: dict[int, Descriptor] = {}  # by handle
        self.users = 0  # guarded by the lock of `Locks`


class Locks:
    def __init__(self, opener: Opener, after_lock: AfterLock, data: FileData, record: NodeRecord) -> None:
        self.unlocked = threading.Condition()  # notified when a lock goes; it also guards the three below
        self.unlocks = 0
        self._is_frozen = False
        self._files: dict[Node, FileLocks] = {}
        self._opener = opener
        self._after_lock = after_lock
        self._data = data
        self._record = record

    def has_any(self, node: Node) -> bool:
        return node in self._files

    def freeze(self) -> dict[Node, FileLocks]:
        """For a restart: all locks, which no one can change any more."""
        with self.unlocked:
            self._is_frozen = True
            while any(file.users for file in self._files.values()):
                self.unlocked.wait(0.01)
            return dict(self._files)

    def adopt(self, node: Node, file: FileLocks) -> None:
        self._files[node] = file

    def holders(self, node: Node, wanted: RecordLock) -> list[RecordLock]:
        """The locks of the mount's users that stand in the way of one."""
        file = self._files.get(node)
        return [each for each in file.records if each.conflicts_with(wanted)] if file else []

    def owned(self, node: Node, span: RecordLock) -> list[RecordLock]:
        """The locks that a span's owner has there."""
        file = self._files.get(node)
        return (
            [each for each in file.records if each.owner == span.owner and each.overlaps(span)]
            if file
            else []
        )

    def test(self, opened: OpenFile, wanted: RecordLock) -> RecordLock | None:
        """As F_GETLK."""
        with self._file(opened.node) as file:
            if holders := self.holders(opened.node, wanted):
                return holders[0]
            descriptor = file.descriptor or self._descriptor_for(opened)
            kind, _, start, length, pid = _FLOCK.unpack(
                fcntl.fcntl(descriptor.fd, _F_OFD_GETLK, _packed(wanted))
            )
        end = start + length - 1 if length else END_OF_FILE
        return None if kind == fcntl.F_UNLCK else RecordLock(start, end, kind, max(0, pid))

    def set(self, opened: OpenFile, wanted: RecordLock) -> bool:
        """As F_SETLK. False if someone else's lock is in the way."""
        node = opened.node
        with self._file(node) as file:
            own = self.owned(node, wanted)
            if wanted.kind != fcntl.F_WRLCK and any(each.kind == fcntl.F_WRLCK for each in own):
                self._publish(node)
            if wanted.kind == fcntl.F_UNLCK:
                self._unlock(file, wanted)
                return True
            if self.holders(node, wanted):
                return False
            is_first = not file.records and not file.flocks
            is_new_range = bool(_uncovered(wanted, file.records))
            if not _try_record(self._record_descriptor(file, opened, wanted), wanted):
                return False
            file.records = [*_without(file.records, wanted), wanted]
            file.handles[wanted.owner] = opened.handle
            if own:
                self._note_unlock()  # it may have been a write lock
        if is_new_range:
            self._after_lock.catch_up(node, is_first)
        return True

    def flock(self, opened: OpenFile, kind: int) -> bool:
        """False if someone else's lock is in the way. As in Linux, a failed conversion loses the old lock."""
        with self._file(opened.node) as file:
            if opened.handle in file.flocks:
                self._publish(opened.node)
            if kind == fcntl.F_UNLCK:
                self._drop_flock(file, opened)
                return True
            is_first = not file.records and not file.flocks
            descriptor = file.flocks.get(opened.handle) or opened.descriptor or self._reopened(opened)
            try:
                fcntl.flock(descriptor.fd, _OPERATIONS[kind] | fcntl.LOCK_NB)
            except BlockingIOError:
                self._drop_flock(file, opened)
                return False
            file.flocks[opened.handle] = descriptor
        self._after_lock.catch_up(opened.node, is_first)
        return True

    def release_owner(self, opened: OpenFile, owner: int) -> None:
        """Closing any descriptor of a file ends the process's record locks on it."""
        if (file := self._files.get(opened.node)) is not None and owner in file.handles:
            self.set(opened, RecordLock(0, END_OF_FILE, fcntl.F_UNLCK, owner=owner))

    def release_open(self, opened: OpenFile) -> None:
        """The last close ends an open's flock and its open file description locks, whatever fails."""
        if not self.has_any(opened.node):
            return
        with self._file(opened.node) as file:
            with suppress(OSError):  # the failed write-out is kept and reported
                self._publish(opened.node)
            with suppress(OSError):
                self._drop_flock(file, opened)
            for owner in [owner for owner, handle in file.handles.items() if handle == opened.handle]:
                with suppress(OSError):
                    self._unlock(file, RecordLock(0, END_OF_FILE, fcntl.F_UNLCK, owner=owner))

    @contextmanager
    def _file(self, node: Node) -> Iterator[FileLocks]:
        with self.unlocked:
            self.unlocked.wait_for(lambda: not self._is_frozen)
            file = self._files.get(node) or self._files.setdefault(node, FileLocks())
            file.users += 1
        try:
            with file.mutex:
                try:
                    yield file
                finally:
                    if not file.records:
                        file.descriptor = None
                    self._record.mark(node, LOCKED if file.records or file.flocks else 0, LOCKED)
        finally:
            with self.unlocked:
                file.users -= 1
                if not (file.users or file.records or file.flocks):
                    del self._files[node]

    def _descriptor_for(self, opened: OpenFile) -> Descriptor:
        return opened.descriptor or self._opener.reader(opened.node)

    def _reopened(self, opened: OpenFile) -> Descriptor:
        return self._opener.reopen(opened.node, os.O_RDONLY)

    def _record_descriptor(self, file: FileLocks, opened: OpenFile, wanted: RecordLock) -> Descriptor:
        """A descriptor that holds the file's record locks, and whose mode allows the wanted one."""
        old = file.descriptor
        if old is not None and (old.readable if wanted.kind == fcntl.F_RDLCK else old.writable):
            return old
        new = opened.descriptor or self._reopened(opened)
        if not new.readable:
            with suppress(OSError):  # another user of the file may want a read lock
                new = self._opener.reopen(opened.node, os.O_RDWR)
        if old is not None:  # read locks can be held twice, so they move without a gap
            if not old.readable or not all(_try_record(new, each) for each in file.records):
                raise os_error(errno.ENOLCK)
            _try_record(old, RecordLock(0, END_OF_FILE, fcntl.F_UNLCK))
        file.descriptor = new
        return new

    def _unlock(self, file: FileLocks, span: RecordLock) -> None:
        before, file.records = file.records, _without(file.records, span)
        if not any(each.owner == span.owner for each in file.records):
            file.handles.pop(span.owner, None)
        try:
            if file.descriptor is not None and before != file.records:
                for part in _uncovered(span, file.records):
                    _try_record(file.descriptor, part)
        finally:
            self._note_unlock()

    def _drop_flock(self, file: FileLocks, opened: OpenFile) -> None:
        if (descriptor := file.flocks.pop(opened.handle, None)) is not None:
            try:
                fcntl.flock(descriptor.fd, fcntl.LOCK_UN)
            finally:
                self._note_unlock()

    def _note_unlock(self) -> None:
        with self.unlocked:
            self.unlocks += 1
            self.unlocked.notify_all()

    def _publish(self, node: Node) -> None:
        """The next holder, wherever it is, must find what was written under the lock."""
        with self._data.settled(node):
            pass


def _packed(lock: RecordLock) -> bytes:
    length = 0 if lock.end == END_OF_FILE else lock.end - lock.start + 1
    return _FLOCK.pack(lock.kind, os.SEEK_SET, lock.start, length, 0)


def _try_record(descriptor: Descriptor, lock: RecordLock) -> bool:
    try:
        fcntl.fcntl(descriptor.fd, _F_OFD_SETLK, _packed(lock))
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise
        return False
    return True


def _without(records: list[RecordLock], span: RecordLock) -> list[RecordLock]:
    """The records, less what the span's owner has within it."""
    return [part for each in records for part in (each.without(span) if each.owner == span.owner else [each])]


def _uncovered(span: RecordLock, records: list[RecordLock]) -> list[RecordLock]:
    """The parts of a span on which nobody has a lock."""
    parts = [span]
    for record in records:
        parts = [rest for part in parts for rest in part.without(record)]
    return parts
