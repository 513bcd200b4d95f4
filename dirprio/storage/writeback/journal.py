"""Writing the journal: appends, group commit and compaction. Thread-safe.

`_commit_lock` is taken before `_lock`. Appends go on while a commit waits for the disk, and the next
commit covers them all. After a failed write or sync the journal takes nothing more until every entry
has been dropped and it can start empty.
"""

import contextlib
import errno
import logging
import os
import threading
import time
from collections.abc import Iterable
from itertools import chain

from dirprio.source.stamp import SECOND_NS, Stamp
from dirprio.storage.cache_folder import JOURNAL, NEW_JOURNAL, CacheFolder
from dirprio.storage.writeback import journal_records as records
from dirprio.storage.writeback.files import write_all
from dirprio.storage.writeback.journal_records import Contents, Entry, Origin

log = logging.getLogger(__name__)

COMPACT_ABOVE_BYTES = 32 << 20
# The file is zeroed ahead of its records, so that a commit need not wait for the cache disk's own journal.
GROWTH_BYTES = 1 << 20
RESERVE_BYTES = 256 << 10  # data never takes this, so that a write-out can be recorded on a full disk
DURABLE_PROGRESS_NS = SECOND_NS // 2


class Journal:
    """Methods raise OSError unless they say otherwise."""

    def __init__(self, folder: CacheFolder, origin: Origin, resume: Contents | None = None) -> None:
        self.origin = origin
        self.faults = self.commits = 0
        self.last_fault: str | None = None
        self._folder = folder
        self._header = records.header(origin)
        self._lock = threading.Lock()  # guards all below
        self._commit_lock = threading.Lock()
        self._live = set(resume.entries if resume else ())
        self._last_number = max(self._live, default=0)
        self._appended = self._committed = self._committed_at_ns = 0
        self._compact_above_bytes = COMPACT_ABOVE_BYTES
        self._broken = False
        if resume is None:
            self._descriptor, self._end = self._replace_file(())
            folder.sync()
        else:
            self._descriptor, self._end = folder.open(JOURNAL), resume.end
            os.ftruncate(self._descriptor, self._end)
        self._allocated = self._end

    @property
    def size_bytes(self) -> int:
        return self._end

    @property
    def is_empty(self) -> bool:
        return not self._live

    @property
    def is_broken(self) -> bool:
        return self._broken

    def start(self, entry: Entry) -> int:
        """Open an entry for a file whose present state is durable in the source."""
        if self._broken:
            self.commit()
        with self._lock:
            number = self._last_number = self._last_number + 1
            self._append(records.opening_records(number, entry), RESERVE_BYTES)
            self._live.add(number)
        return number

    def add_data(self, number: int, mtime_ns: int, extents: Iterable[tuple[int, bytes]]) -> None:
        """One record, so that it is replayed whole or not at all."""
        record = records.data_record(number, mtime_ns, extents)
        with self._lock:
            self._append(record, RESERVE_BYTES)

    def note(self, record: bytes, durable: bool = False) -> bool:
        """Add a small record. False, and no exception, if that fails."""
        try:
            with self._lock:
                self._append(record, 0)
            if durable:
                self.commit()
        except OSError:
            return False
        return True

    def note_progress(self, number: int, written_to: int) -> None:
        """Say that the source is about to change. Even after power loss, the last such note is recent."""
        self.note(records.progress_record(number, time.time_ns(), written_to), self._is_commit_old())

    def note_pause(self, number: int, stamp: Stamp) -> None:
        """Say that a write-out has stopped changing the source, which has this stamp now."""
        self.note(records.stamp_record(records.PAUSE, number, stamp), self._is_commit_old())

    def drop(self, number: int) -> None:
        """Durably end an entry, if the journal still works. Raises nothing."""
        with self._lock:
            self._live.discard(number)
            with contextlib.suppress(OSError):
                self._append(records.record(records.DROP, number), 0)
        with contextlib.suppress(OSError):
            self.commit()

    def commit(self) -> None:
        """Make everything that has been added durable."""
        wanted = self._appended
        with self._commit_lock:
            try:
                if self._committed < wanted and not self._broken:
                    appended, allocated, now_ns = self._appended, self._allocated, time.time_ns()
                    os.fdatasync(self._descriptor)
                    self._check_file(allocated)
                    self._committed, self._committed_at_ns = appended, now_ns
                    self.commits += 1
                with self._lock:
                    if not self._live and (self._broken or self._end > GROWTH_BYTES):
                        self._empty()
                    elif self._end > self._compact_above_bytes and not self._broken:
                        self._compact()
            except OSError as error:
                self._broken = True
                self._fault(error)
            if self._broken:
                raise OSError(errno.EIO, f"the journal has failed: {self.last_fault}")

    def close(self) -> None:
        os.close(self._descriptor)

    def _is_commit_old(self) -> bool:
        return abs(time.time_ns() - self._committed_at_ns) > DURABLE_PROGRESS_NS

    def _append(self, record: bytes, reserve_bytes: int) -> None:
        if self._broken:
            raise OSError(errno.EIO, f"the journal has failed: {self.last_fault}")
        end = self._end + len(record)
        zeros_from = max(end, self._allocated)
        if end + reserve_bytes > self._allocated:
            self._grow(end + reserve_bytes)
        try:
            write_all(self._descriptor, record, self._end)
            write_all(self._descriptor, bytes(self._allocated - zeros_from), zeros_from)
        except OSError as error:
            self._broken = True
            self._fault(error)
            raise
        self._end = end
        self._appended += 1

    def _grow(self, size_bytes: int) -> None:
        """Claim the space first: a full disk then refuses a record, rather than tearing it."""
        size_bytes += -size_bytes % GROWTH_BYTES
        try:
            os.posix_fallocate(self._descriptor, self._allocated, size_bytes - self._allocated)
        except OSError as error:
            self._fault(error)
            raise
        self._allocated = size_bytes

    def _check_file(self, size_bytes: int) -> None:
        status = os.fstat(self._descriptor)
        if not status.st_nlink or status.st_size < size_bytes:
            raise OSError(errno.ENOENT, "its file was removed or cut short")

    def _empty(self) -> None:
        self._check_file(0)
        os.ftruncate(self._descriptor, len(self._header))
        write_all(self._descriptor, self._header, 0)
        os.fsync(self._descriptor)
        self._end = self._allocated = len(self._header)
        self._committed, self._broken = self._appended, False
        self._compact_above_bytes = COMPACT_ABOVE_BYTES

    def _compact(self) -> None:
        old = self._descriptor
        contents = records.scan(old)
        if contents.end != self._end:
            raise OSError(errno.EBADMSG, "a record failed its checksum")
        restated = (records.restate(old, *item) for item in contents.entries.items())
        try:
            self._descriptor, self._end = self._replace_file(chain.from_iterable(restated))
        except OSError as error:
            self._fault(error)  # the old file is still good
        else:
            self._allocated = self._end
            os.close(old)
            self._folder.sync()
            self._committed = self._appended
        self._compact_above_bytes = max(COMPACT_ABOVE_BYTES, 2 * self._end)

    def _replace_file(self, new_records: Iterable[bytes]) -> tuple[int, int]:
        descriptor = self._folder.open(NEW_JOURNAL, os.O_RDWR | os.O_CREAT | os.O_TRUNC)
        end = 0
        try:
            for record in chain([self._header], new_records):
                write_all(descriptor, record, end)
                end += len(record)
            os.fsync(descriptor)
            self._folder.rename(NEW_JOURNAL, JOURNAL)
        except OSError:
            os.close(descriptor)
            self._folder.remove(NEW_JOURNAL)
            raise
        return descriptor, end

    def _fault(self, error: OSError) -> None:
        self.faults += 1
        if error.strerror != self.last_fault:
            log.warning("journal: %s; fsync goes to the source meanwhile", error.strerror)
        self.last_fault = error.strerror
